"""A user's `Agent` class behind the interface that the built-in methods have."""

from __future__ import annotations

import copy
import inspect
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mpi_dopbc.algorithms.base import OWN_STEP, Method, RankLoad, RunContext, Tuning
from mpi_dopbc.algorithms.scales import Scales
from mpi_dopbc.algorithms.user.agent import Agent, fixed_exchanges, is_vectorised
from mpi_dopbc.algorithms.user.plain import PlainAgents
from mpi_dopbc.algorithms.user.recipe import Recipe
from mpi_dopbc.algorithms.user.twins import CheckedAgents, neighbourhood_of
from mpi_dopbc.algorithms.user.vectorised import VectorisedAgents
from mpi_dopbc.comm.links import Neighbourhood
from mpi_dopbc.errors import InputError, RowError
from mpi_dopbc.files.user_classes import Portable, defaults_of, find_class, keys_of, locate, spec_of
from mpi_dopbc.problems.model import ProblemForm

_STEP_OPTIONS = ("step", "step_exponent", "step_scale", "dual_max")


class UserMethod(Method):
    """A user's algorithm. `given` is its class, or the name `file.py:Name` or `module:Name`."""

    forms = tuple(ProblemForm)
    may_be_slow = True
    remedy = (
        "compare it with --algorithm relay, or with yuan2022 in the common form, whose multipliers "
        "rise while a constraint is broken"
    )

    def __init__(self, given: Any, parameters: Mapping[str, Any]) -> None:
        kind, self.source_file = _find(given)
        self.keys, self._name = keys_of(kind, skip=1), kind.__name__
        self._recipe = Portable(Recipe(kind, parameters), kind)
        self.exchanges, self._vectorised = fixed_exchanges(kind), is_vectorised(kind)
        self._exposed: list[str] = []
        self._warnings: list[str] = []
        self._numbers = 0.0  # that an agent holds

    @property
    def defaults(self) -> Mapping[str, Any]:  # type: ignore[override]
        return defaults_of(self._recipe.value.kind)

    def refusal_of_keys(self, cause: str) -> InputError:
        place = self._recipe.value.place_of_definition("__init__")
        return InputError(f"{self._name}, every agent, before round 1: {cause} ({place})")

    def prepare(self, context: RunContext) -> Method:
        """Make agent 0 as a trial, which shows its size and what it exposes."""
        self._check_arguments(context)
        model, near = context.model, neighbourhood_of(context, np.array([0]))
        try:
            trial = self.start(context, _own_step(context), near)
            self._numbers = len(trial.saved()["attributes"].values[0]) / 8
        except RowError as error:
            raise InputError(f"{self._name}, agent 0, before round 1: {error}") from error
        for name, size in (("belief", model.dimension), ("dual", model.constraints)):
            if inspect.getattr_static(trial.instance.agent, name, self) is not self:
                try:
                    trial.instance.exposed(name, (size,))
                    self._exposed.append(name)
                except RowError as error:
                    self._warnings.append(f"the diagnostics leave this out: {error}")
        return self

    def tune(self, context: RunContext, scales: Scales) -> Tuning:
        return _own_step(context)

    def message_bytes(self, context: RunContext, tuning: Tuning) -> tuple[int, int]:
        # They are not known yet. The largest is taken to be a belief and a dual.
        return 0, 8 * (context.model.dimension + context.model.constraints)

    def numbers_held(self, context: RunContext, tuning: Tuning, load: RankLoad) -> float:
        # The size of its messages is not known yet, and is taken for that of its state.
        return self._numbers * (load.agents + load.ports * (1 + load.longest_delay))

    def warnings(self, context: RunContext) -> list[str]:
        return self._warnings

    def unused_options(self, context: RunContext, tuning: Tuning) -> dict[str, str]:
        reason = f"{self._name} takes its parameters from --set"
        return super().unused_options(context, tuning) | dict.fromkeys(_STEP_OPTIONS, reason)

    def start(self, context: RunContext, tuning: Tuning, neighbourhood: Neighbourhood) -> Any:
        # On a rank without agents, the plain batch makes no object of the class at all.
        agents = len(neighbourhood.agents) if self._vectorised else 0
        kind = {0: PlainAgents, 1: VectorisedAgents}.get(agents, CheckedAgents)
        return kind(self._recipe.value, self._exposed, context, tuning, neighbourhood)

    def _check_arguments(self, context: RunContext) -> None:
        """Refuse parameters that are missing, or that cannot reach every agent."""
        kind, parameters = self._recipe.value.kind, self._recipe.value.parameters
        try:
            inspect.signature(kind).bind(None, **parameters)
        except TypeError as error:
            raise self.refusal_of_keys(
                f"__init__ is called with `me` and the keys of --set: {error}"
            ) from error
        try:
            copy.deepcopy(parameters)
            if context.links.rank_of.any():
                self._recipe.pack()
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


def _own_step(context: RunContext) -> Tuning:
    return Tuning(OWN_STEP, 0.0, context.horizon, 0.0, 0.0, math.inf)
