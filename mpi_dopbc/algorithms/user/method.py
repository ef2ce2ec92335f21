"""Find a user's `Agent` class, and try it once on rank 0 before the run begins."""

from __future__ import annotations

import inspect
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mpi_dopbc.algorithms.base import OWN_STEP, Learners, Load, Method, Situation, Tuning
from mpi_dopbc.algorithms.scales import Scales
from mpi_dopbc.algorithms.user.agent import Agent
from mpi_dopbc.algorithms.user.host import Host, Recipe
from mpi_dopbc.algorithms.user.learners import UserLearners
from mpi_dopbc.algorithms.user.source import Source
from mpi_dopbc.errors import InputError, RowError, unknown
from mpi_dopbc.exchange.links import Neighbourhood
from mpi_dopbc.settings import Settings, flag
from mpi_dopbc.user_code import Portable, find_class, locate, spec_of

_STEP_OPTIONS = ("step", "step_exponent", "step_scale", "dual_max")


class UserMethod(Method):
    """`given` is the class, or its name as `file.py:Name` or `module:Name`."""

    may_be_slow = True
    remedy = (
        "compare it with --algorithm relay, whose multiplier rises while a constraint is broken"
    )

    def __init__(self, given: Any, parameters: Mapping[str, Any]) -> None:
        kind, self.source_file = _find(given)
        arguments = list(inspect.signature(kind).parameters.values())[1:]
        takes_any = any(argument.kind is argument.VAR_KEYWORD for argument in arguments)
        self.keys = None if takes_any else tuple(argument.name for argument in arguments)
        self._name = kind.__name__
        try:
            folder = self.source_file.parent if self.source_file else None
            self._recipe = Portable(Recipe(kind, dict(parameters), Source(kind)), folder)
        except Exception as error:
            raise InputError(f"{self._name} cannot be sent to the other ranks: {error}") from error
        self._exposed: list[str] = []
        self._warnings: list[str] = []
        self._numbers = 0.0  # that an agent holds

    def unknown_key(self, key: str) -> InputError:
        recipe = self._recipe.value
        place = recipe.source.of_definition(recipe.kind, "__init__")
        cause = unknown("--set key", key, self.keys or ())
        return InputError(f"{self._name}, every agent, before round 1: {cause} ({place})")

    def tune(self, situation: Situation, scales: Scales) -> Tuning:
        """Make agent 0 as a trial, which shows its size and what it exposes."""
        links, model = situation.links, situation.model
        ports = dict.fromkeys(links.receivers[links.senders == 0].tolist(), 0)
        try:
            entering = np.flatnonzero(links.receivers == 0)
            trial = Host(self._recipe.value, situation, 0, 0, entering, ports)
            self._numbers = len(trial.saved()) / 8
        except RowError as error:
            raise InputError(f"{self._name}, agent 0, before round 1: {error}") from error
        for name, size in (("belief", model.dimension), ("dual", model.constraints)):
            if hasattr(trial.agent, name):
                try:
                    trial.exposed(name, size)
                    self._exposed.append(name)
                except RowError as error:
                    self._warnings.append(f"the diagnostics leave this out: {error}")
        return Tuning(OWN_STEP, 0.0, situation.horizon, 0.0, 0.0, math.inf)

    def numbers_held(self, situation: Situation, tuning: Tuning, load: Load) -> float:
        # The size of its messages is not known yet, and is taken for that of its state.
        return self._numbers * (load.agents + load.ports * (1 + load.longest_delay))

    def warnings(self, situation: Situation) -> list[str]:
        settings = situation.settings
        given = [
            name for name in _STEP_OPTIONS if getattr(settings, name) != getattr(Settings, name)
        ]
        unused = f"{self._name} takes its parameters from --set, so {', '.join(map(flag, given))}"
        return self._warnings + [f"{unused} did not reach it"] * bool(given)

    def start(self, situation: Situation, tuning: Tuning, neighbourhood: Neighbourhood) -> Learners:
        return UserLearners(self._recipe.value, self._exposed, situation, tuning, neighbourhood)


def _find(given: Any) -> tuple[type[Agent], Path | None]:
    kind, file = find_class(given, "--algorithm") if isinstance(given, str) else (given, None)
    if not (isinstance(kind, type) and issubclass(kind, Agent)):
        what = f"the class {type(kind).__name__} itself" if isinstance(kind, Agent) else "one"
        raise InputError(
            f"an algorithm is a subclass of mpi_dopbc.Agent; give {what}, not {given!r:.80}"
        )
    if inspect.isabstract(kind):
        raise InputError(f"{kind.__name__} lacks {' and '.join(sorted(kind.__abstractmethods__))}")
    if file is None and (spec := spec_of(kind)):
        file = locate(spec)
    return kind, file
