"""Find a user's `Agent` class, and try it once on rank 0 before the run begins."""

from __future__ import annotations

import copy
import inspect
import math
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from mpi_dopbc.algorithms.base import OWN_STEP, Learners, Load, Method, Situation, Tuning
from mpi_dopbc.algorithms.scales import Scales
from mpi_dopbc.algorithms.user.agent import Agent
from mpi_dopbc.algorithms.user.feedback import Feedback
from mpi_dopbc.algorithms.user.host import Host, Recipe
from mpi_dopbc.algorithms.user.learners import UserLearners
from mpi_dopbc.algorithms.user.source import Source
from mpi_dopbc.comm.links import Neighbourhood
from mpi_dopbc.errors import InputError, RowError
from mpi_dopbc.files.portable import Portable
from mpi_dopbc.files.user_classes import find_class, keys_of, locate, spec_of
from mpi_dopbc.settings import Settings, flag

_STEP_OPTIONS = ("step", "step_exponent", "step_scale", "dual_max")


class UserMethod(Method):
    """`given` is the class, or its name as `file.py:Name` or `module:Name`."""

    may_be_slow = True
    remedy = (
        "compare it with --algorithm relay, whose multiplier rises while a constraint is broken"
    )

    def __init__(self, given: Any, parameters: Mapping[str, Any]) -> None:
        kind, self.source_file = _find(given)
        self.keys, self._name = keys_of(kind, skip=1), kind.__name__
        self._recipe = Recipe(kind, dict(parameters), Source(kind))
        self._portable: Portable[Recipe] | None = None
        self._exposed: list[str] = []
        self._warnings: list[str] = []
        self._numbers = 0.0  # that an agent holds

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_recipe": None}  # only `_portable` can carry the user's code

    def refusal_of_keys(self, cause: str) -> InputError:
        place = self._recipe.source.of_definition(self._recipe.kind, "__init__")
        return InputError(f"{self._name}, every agent, before round 1: {cause} ({place})")

    def tune(self, situation: Situation, scales: Scales) -> Tuning:
        """Make agent 0 as a trial, which shows its size and what it exposes."""
        self._check_arguments(situation)
        links, model = situation.links, situation.model
        ports = dict.fromkeys(links.receivers[links.senders == 0].tolist(), 0)
        try:
            entering = np.flatnonzero(links.receivers == 0)
            trial = Host(
                self._recipe, situation, 0, 0, entering, ports, partial(Feedback, model, None)
            )
            self._numbers = len(trial.saved()) / 8
        except RowError as error:
            raise InputError(f"{self._name}, agent 0, before round 1: {error}") from error
        for name, size in (("belief", model.dimension), ("dual", model.constraints)):
            if inspect.getattr_static(trial.agent, name, self) is not self:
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
        recipe = self._portable.value if self._portable else self._recipe
        return UserLearners(recipe, self._exposed, situation, tuning, neighbourhood)

    def _check_arguments(self, situation: Situation) -> None:
        """Refuse parameters that are missing, or that cannot reach every agent."""
        kind, parameters = self._recipe.kind, self._recipe.parameters
        try:
            inspect.signature(kind).bind(None, **parameters)
        except TypeError as error:
            raise self.refusal_of_keys(
                f"__init__ is called with `me` and the keys of --set: {error}"
            ) from error
        try:
            copy.deepcopy(parameters)
            if situation.links.rank_of.any():
                self._portable = Portable(self._recipe, kind)
        except Exception as error:
            raise InputError(f"{self._name} cannot be sent to the agents: {error}") from error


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
