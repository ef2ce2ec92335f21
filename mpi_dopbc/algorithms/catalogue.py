"""The table of algorithms, and the check that one fits a problem and its options."""

from __future__ import annotations

import dataclasses
import math

from mpi_dopbc.algorithms.base import Algorithm, Tuning
from mpi_dopbc.algorithms.dopbc import BanditDopbc, Dopbc, RectifiedDopbc, RelayedDopbc
from mpi_dopbc.algorithms.scales import Scales
from mpi_dopbc.algorithms.sinha_vaze import SinhaVaze
from mpi_dopbc.algorithms.yi import BanditYi, Yi
from mpi_dopbc.algorithms.yuan import Yuan
from mpi_dopbc.errors import NotApplicableError, unknown
from mpi_dopbc.problems.model import Model
from mpi_dopbc.settings import Settings

ALGORITHMS: dict[str, type[Algorithm]] = {
    "dopbc": Dopbc,
    "dopbc-rectified": RectifiedDopbc,
    "dopbc-bandit": BanditDopbc,
    "relay": RelayedDopbc,
    "yi2020": Yi,
    "yi2020-bandit": BanditYi,
    "yuan2022": Yuan,
    "sinha-vaze": SinhaVaze,
}


def find_algorithm(name: str) -> type[Algorithm]:
    if name not in ALGORITHMS:
        raise unknown("algorithm", name, ALGORITHMS)
    return ALGORITHMS[name]


def tune(settings: Settings, model: Model, scales: Scales, rounds: int) -> Tuning:
    """Resolve the step options, or say why the algorithm cannot run with them."""
    name, kind = settings.algorithm, find_algorithm(settings.algorithm)
    rule = settings.step or kind.step_rules[0]
    if kind.needs_separable and not model.separable:
        raise NotApplicableError(
            f"{name} needs separable costs and constraints, and those of {settings.problem} are "
            "not; try --problem tracking"
        )
    if rule not in kind.step_rules:
        raise NotApplicableError(f"{name} has its own {kind.step_rules[0]} step, not --step {rule}")
    if (settings.compress or settings.trigger) and not kind.averages_beliefs:
        raise NotApplicableError(
            f"--compress and --trigger are for methods that average beliefs, and {name} does not"
        )
    settings = dataclasses.replace(settings, step=rule, rounds=rounds)
    dual_max = kind.default_dual_max(settings, scales)
    if not isinstance(settings.dual_max, str):
        if dual_max is None and settings.dual_max < math.inf:
            raise NotApplicableError(f"{name} has no bound on its dual, so it takes no --dual-max")
        dual_max = settings.dual_max
    primal, dual = kind.scale_steps(settings, scales)
    return Tuning(rule, settings.step_exponent, rounds, primal, dual, dual_max or math.inf)
