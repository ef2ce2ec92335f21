"""The general solve's first attempt, by SciPy's SLSQP, which is quick where all is smooth."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from mpi_dopbc.arrays import Floats
from mpi_dopbc.problems.hindsight.bundle import Cost
from mpi_dopbc.problems.hindsight.cuts import Cuts
from mpi_dopbc.problems.hindsight.region import Region
from mpi_dopbc.problems.model import Model
from mpi_dopbc.problems.sets import Product

_LARGEST = 1000  # d; one iteration takes time of order d^3, and cannot be interrupted
_MOST_BACKTRACKS = 60


class StalledError(Exception):
    """SLSQP's steps keep failing, as they do at a kink or on the rounding of float32."""


def applies(model: Model) -> bool:
    """Whether the problem is small and precise enough, and its sets have smooth descriptions."""
    region = Region(model.space)
    smooth = len(region.curved) == len(region.balls)
    return smooth and model.dimension <= _LARGEST and not model.in_float32


def descend(space: Product, cost: Cost, cuts: Cuts, x: Floats) -> Floats:
    """Return where SLSQP ends when it starts from x. That need not meet the cuts."""
    import scipy.optimize  # which is slow to load, and which few runs need

    region, backtracks = Region(space), 0
    widths, sums, units = region.widths, region.sums.toarray(), cuts.ranges(x)

    def inside(z: Floats) -> Floats:
        return np.clip(region.point(z), space.lower, space.upper)

    def objective(z: Floats) -> tuple[float, Floats]:
        nonlocal backtracks
        if (backtracks := backtracks + 1) > _MOST_BACKTRACKS:
            raise StalledError
        both = cost(inside(z))
        return both[0] - offset, both[1:] * widths

    def step_taken(z: Floats) -> None:
        nonlocal backtracks
        backtracks -= 1

    @functools.lru_cache(1)
    def slack(key: bytes) -> tuple[Floats, Floats]:
        z = np.frombuffer(key)
        values, rows = cuts.linearise(inside(z))
        values, rows = values / units, rows / units[:, None]
        masks = np.zeros((len(region.balls), len(z)))
        for mask, ball in zip(masks, region.balls, strict=True):
            mask[ball] = 1
        return np.r_[-values, 0.25 - masks @ z**2], np.vstack([-rows * widths, -2 * masks * z])

    offset = cost(x)[0]
    start = region.coordinates(x)
    constraints: list[Any] = []
    if len(slack(start.tobytes())[0]):
        values, rows = (lambda z, part=part: slack(z.tobytes())[part] for part in (0, 1))
        constraints.append({"type": "ineq", "fun": values, "jac": rows})
    if len(sums):
        constraints.append({"type": "eq", "fun": lambda z: sums @ z, "jac": lambda _: sums})
    result = scipy.optimize.minimize(
        objective,
        start,
        method="SLSQP",
        jac=True,
        callback=step_taken,
        bounds=scipy.optimize.Bounds(region.lower, region.upper),
        constraints=constraints,
        options={"ftol": 1e-14, "maxiter": 500},
    )
    return space.project(region.point(result.x))
