"""A user's `Agent` class behind the interface that the built-in methods have."""

from __future__ import annotations

import copy
import inspect
import math
from collections.abc import Collection, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpi_dopbc.algorithms.base import OWN_STEP, AgentBatch, Method, RankLoad, RunContext, Tuning
from mpi_dopbc.algorithms.scales import Scales
from mpi_dopbc.algorithms.user.agent import Agent, Feedback, Message
from mpi_dopbc.algorithms.user.proxy import AgentProxy, Recipe
from mpi_dopbc.arrays import Flags, Floats, Saved, State
from mpi_dopbc.comm.links import Neighbourhood
from mpi_dopbc.comm.messages import Arrays, Arrival
from mpi_dopbc.errors import InputError, RowError
from mpi_dopbc.files.user_classes import Portable, find_class, keys_of, locate, spec_of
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
        self._exposed: list[str] = []
        self._warnings: list[str] = []
        self._numbers = 0.0  # that an agent holds

    def refusal_of_keys(self, cause: str) -> InputError:
        place = self._recipe.value.place_of_definition("__init__")
        return InputError(f"{self._name}, every agent, before round 1: {cause} ({place})")

    def prepare(self, context: RunContext) -> Method:
        """Make agent 0 as a trial, which shows its size and what it exposes."""
        self._check_arguments(context)
        links, model = context.links, context.model
        ports = dict.fromkeys(links.receivers[links.senders == 0].tolist(), 0)
        try:
            entering = np.flatnonzero(links.receivers == 0)
            trial = AgentProxy(
                self._recipe.value,
                context,
                0,
                0,
                entering,
                ports,
                partial(Feedback, model.local, None),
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
        return self

    def tune(self, context: RunContext, scales: Scales) -> Tuning:
        return Tuning(OWN_STEP, 0.0, context.horizon, 0.0, 0.0, math.inf)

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

    def start(
        self, context: RunContext, tuning: Tuning, neighbourhood: Neighbourhood
    ) -> AgentBatch:
        return UserAgents(self._recipe.value, self._exposed, context, tuning, neighbourhood)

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


class UserAgents(AgentBatch):
    """A user's agents on one rank, called one by one.

    `exposed` names which of their attributes `belief` and `dual` the diagnostics read.
    """

    form = Arrays()

    def __init__(
        self,
        recipe: Recipe,
        exposed: Collection[str],
        context: RunContext,
        tuning: Tuning,
        near: Neighbourhood,
    ) -> None:
        super().__init__(context, tuning, near)
        model, links, rows = context.model, context.links, range(len(near.agents))
        ports: list[dict[int, int]] = [{} for _ in rows]
        for port, (row, link) in enumerate(zip(near.out_rows, near.leaving, strict=True)):
            ports[row][int(links.receivers[link])] = port
        oracle = None if recipe.kind.bandit else model.local.oracle(model.everything())
        self._feedback_of = feedback_of = partial(Feedback, model.local, oracle)
        entering = [near.entering[near.in_rows == row] for row in rows]
        self._proxies = [
            AgentProxy(recipe, context, row, index, entering[row], ports[row], feedback_of)
            for row, index in enumerate(near.agents.tolist())
        ]
        senders = links.senders[near.entering].tolist()
        self._ends = [(j, self._proxies[row]) for j, row in zip(senders, near.in_rows, strict=True)]
        self._actions = model.start[self.own.columns]
        blocks = np.split(self._actions, np.cumsum(model.sizes[near.agents]))
        self._all = self._awake = list(zip(self._proxies, blocks, strict=False))
        self._exposed = exposed
        self.saved()  # so that an attribute that cannot be saved is found now

    def send(self, t: int) -> list[NDArray[Any] | None]:
        outbox: list[NDArray[Any] | None] = [None] * len(self.neighbourhood.leaving)
        for proxy, _ in self._awake:
            proxy.send(t, outbox)
        return outbox

    def act(self, t: int, inbox: list[Arrival]) -> Floats:
        for port, sent, value in inbox:
            sender, proxy = self._ends[port]
            proxy.inbox.append(Message(sender, sent, value))
        for proxy, block in self._awake:
            block[:] = proxy.act(t)
        return self._actions

    def update(self, t: int, record: Floats) -> None:
        rows = self.model.rows(record)
        shared = rows[0].copy() if len(rows) == 1 else None  # the buffer holds later rounds too
        for proxy, _ in self._awake:
            own = rows[proxy.me.index].copy() if shared is None else shared
            proxy.update(t, self._feedback_of(own))
        if t & (t - 1) == 0:  # in rounds 1, 2, 4, ..., for attributes that `__init__` did not make
            self.saved()

    def beliefs(self) -> Floats | None:
        return self._gathered("belief", self.model.dimension)

    def multipliers(self, t: int) -> Floats | None:
        return self._gathered("dual", self.model.constraints)

    def fall_asleep(self, asleep: Flags) -> None:
        self._awake = [one for one, sleeps in zip(self._all, asleep, strict=True) if not sleeps]

    def wake(self) -> None:
        self._awake = self._all

    def saved(self) -> State:
        attributes = [proxy.saved() for proxy in self._proxies]
        return {"attributes": Saved.of_bytes(self.neighbourhood.agents, attributes)}

    def restore(self, values: Mapping[str, Any]) -> None:
        for proxy, saved in zip(self._proxies, values["attributes"], strict=True):
            proxy.restore(saved)

    def _gathered(self, name: str, size: int) -> Floats | None:
        if name not in self._exposed:
            return None
        rows = [proxy.exposed(name, size) for proxy in self._proxies]
        return np.array(rows).reshape(len(rows), size)
