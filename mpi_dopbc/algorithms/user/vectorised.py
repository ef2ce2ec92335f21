"""A user's vectorised `Agent`: one object that serves all the agents of a rank."""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
import operator
from collections.abc import Collection, Mapping
from time import perf_counter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpi_dopbc.algorithms.base import AgentBatch, RunContext, Tuning
from mpi_dopbc.algorithms.user.feedback import Evaluator
from mpi_dopbc.algorithms.user.inbox import Mixer, VectorisedInbox
from mpi_dopbc.algorithms.user.me import Introductions
from mpi_dopbc.algorithms.user.recipe import Instance, Recipe
from mpi_dopbc.algorithms.user.returns import as_actions, as_messages
from mpi_dopbc.arrays import Flags, Floats, Ints, Saved, State
from mpi_dopbc.comm.links import Neighbourhood
from mpi_dopbc.comm.messages import TableArrival, Tables
from mpi_dopbc.errors import InputError, RowError
from mpi_dopbc.files import packing
from mpi_dopbc.wording import counted

_TRIAL_AGENTS, _TRIAL_ROUNDS = 3, 4
_TRIAL_TOLERANCE = 1e-4  # of the largest value: far above the rounding of float32


class VectorisedAgents(AgentBatch):
    """Calls the user's object once for the whole rank, and checks what it returns.

    The attributes that `per_agent` names are the state. Sleep and checkpoints handle them row by
    row, and so they are the only ones that may change.
    """

    form = Tables()

    def __init__(
        self,
        recipe: Recipe,
        exposed: Collection[str],
        context: RunContext,
        tuning: Tuning,
        near: Neighbourhood,
    ) -> None:
        super().__init__(context, tuning, near)
        introductions, self._exposed = Introductions(context, near), exposed
        self._me = me = introductions.of_all()
        self._mixer = Mixer(near, introductions.schedule, context.exchanges)
        self._evaluator = Evaluator(
            self.model, near.agents, me.set.shape, vectorised=True, bandit=recipe.kind.bandit
        )
        self.instance = Instance(recipe, me, None)
        self.agent = agent = self.instance.agent
        names = getattr(agent, "per_agent", ())
        self._names: list[str] = (
            names.replace(",", " ").split() if isinstance(names, str) else [*names]
        )
        self._asleep: Flags | None = None
        self._fixed = self._others()
        self._packed = {name: self.instance.pack({name: self._fixed[name]}) for name in self._fixed}
        self._state()

    def send(self, t: int) -> NDArray[Any] | None:
        try:
            return self._copied(self.agent.send(t))
        except (Exception, SystemExit) as error:
            raise self.instance.failure("send", error) from error

    def reply(self, t: int, inbox: list[TableArrival]) -> NDArray[Any] | None:
        try:
            return self._copied(
                self.agent.reply(t, VectorisedInbox(self._mixer, self._sent, inbox))
            )
        except (Exception, SystemExit) as error:
            raise self.instance.failure("reply", error) from error

    def act(self, t: int, inbox: list[TableArrival]) -> Floats:
        try:
            returned = self.agent.act(t, VectorisedInbox(self._mixer, self._sent, inbox))
            return as_actions(returned, self._me.set, self.own, self._asleep)
        except (Exception, SystemExit) as error:
            raise self.instance.failure("act", error) from error

    def update(self, t: int, record: Floats) -> None:
        try:
            self.agent.update(t, self._evaluator.feedback(record))
        except (Exception, SystemExit) as error:
            raise self.instance.failure("update", error) from error
        # A new value shows at once. A change within an array shows in rounds 1, 2, 4, ... and T.
        attributes, fixed = vars(self.agent), self._fixed
        is_rebound = len(attributes) != len(fixed) + len(self._names) or any(
            map(operator.is_not, map(attributes.get, fixed), fixed.values())
        )
        if is_rebound or t & (t - 1) == 0 or t == self._me.rounds:
            self._state()

    def beliefs(self) -> Floats | None:
        return self._gathered("belief", self.model.dimension)

    def multipliers(self, t: int) -> Floats | None:
        return self._gathered("dual", self.model.constraints)

    def fall_asleep(self, asleep: Flags) -> None:
        self._asleep = asleep
        self._before = {name: self._rows(name)[asleep] for name in self._names}

    def wake(self) -> None:
        for name, before in self._before.items():
            rows = self._rows(name)
            if rows.shape[1:] != before.shape[1:]:
                cause = "changed its shape in a round in which an agent slept, and kept its own"
                raise self.instance.attribute_failure(name, cause)
            rows = rows.astype(np.result_type(rows, before))
            rows[self._asleep] = before
            setattr(self.agent, name, rows)
        self._asleep = None

    def saved(self) -> State:
        state, agents = self._state(), self.neighbourhood.agents
        rows = [{name: state[name][row].copy() for name in state} for row in range(len(agents))]
        return {"attributes": Saved.of_bytes(agents, list(map(packing.pack, rows)))}

    def restore(self, values: Mapping[str, Any]) -> None:
        rows = list(map(packing.unpack, values["attributes"]))
        for name in self._names:
            setattr(self.agent, name, np.array([row[name] for row in rows]))

    def _copied(self, returned: Any) -> NDArray[Any] | None:
        began = perf_counter()
        self._sent = as_messages(returned, self.own.points, self._asleep)
        self.copy_seconds = perf_counter() - began
        return self._sent

    def _state(self) -> dict[str, NDArray[Any]]:
        """Return the attributes of `per_agent`, after checking that they are all that changes."""
        others = self._others()
        for name in others | self._fixed:
            now = self.instance.pack({name: others[name]}) if name in others else None
            if now != self._packed.get(name):
                raise self.instance.attribute_failure(
                    name,
                    "changed, but `per_agent` does not name it. Name it there, and make it in "
                    "__init__ with a row for each agent, so that sleep and checkpoints can keep it",
                )
        self._fixed, state = others, {name: self._rows(name) for name in self._names}
        for one, other in itertools.combinations(state, 2):
            if np.shares_memory(state[one], state[other]):
                cause = f"shares its memory with `{one}`, which no checkpoint would keep; copy it"
                raise self.instance.attribute_failure(other, cause)
        return state

    def _others(self) -> dict[str, Any]:
        others = self.instance.attributes().copy()
        for name in self._names:
            others.pop(name, None)
        return others

    def _rows(self, name: str) -> NDArray[Any]:
        rows, count = getattr(self.agent, name, None), self.own.points
        if isinstance(rows, np.ndarray) and rows.shape[:1] == (count,) and not rows.dtype.hasobject:
            return rows
        what = f"has shape {rows.shape}" if isinstance(rows, np.ndarray) else f"is {rows!r:.40}"
        cause = (
            "is in `per_agent`, so from __init__ on it must be an array of numbers with a row for "
            f"each agent, but it {what} for {counted(count, 'agent')}"
        )
        raise self.instance.attribute_failure(name, cause)

    def _gathered(self, name: str, size: int) -> Floats | None:
        shape = self.own.points, size
        return self.instance.exposed(name, shape) if name in self._exposed else None


def check_rows_are_apart(
    recipe: Recipe, context: RunContext, tuning: Tuning, record: Floats
) -> None:
    """Refuse a class in which one agent's row depends on which other agents share its object.

    A few agents play a few rounds on one record, once together and once each alone. Every neighbour
    seems to send what the agent itself sent. Any other failure is left for the run to report.
    """
    agents = np.unique(np.linspace(0, len(context.model.sets) - 1, _TRIAL_AGENTS).astype(np.intp))
    if len(agents) < 2:
        return
    with contextlib.suppress(RowError):
        together = _trial(recipe, context, tuning, record, agents)
        alone = [_trial(recipe, context, tuning, record, one) for one in agents[:, None]]
        for (t, what), values in together.items():
            apart = np.concatenate([one.get((t, what), ()) for one in alone])
            allowed = _TRIAL_TOLERANCE * np.abs(values[np.isfinite(values)]).max(initial=0)
            if apart.shape != values.shape or (np.abs(apart - values) > allowed).any():
                raise InputError(
                    f"{recipe.kind.__name__} would give results that depend on the number of "
                    f"ranks: in round {t} of a trial, {what} differed when the agents were split "
                    "among several objects. Each row must depend on its own agent alone: look for "
                    "a sum over the first axis, a row's place used for me.index, or random numbers "
                    f"that are not from me.rng ({recipe.place_of_definition('update')})"
                )


def _trial(
    recipe: Recipe, context: RunContext, tuning: Tuning, record: Floats, agents: Ints
) -> dict[tuple[int, str], NDArray[Any]]:
    """Return what these agents sent, played and kept in each round, flattened."""
    near = neighbourhood_of(context, agents)
    batch = VectorisedAgents(recipe, (), context, tuning, near)
    ports, seen = np.arange(len(near.entering)), {}
    for t in range(1, min(_TRIAL_ROUNDS, context.horizon) + 1):
        sent = batch.send(t)
        for step in range((t - 1) * context.exchanges + 1, t * context.exchanges + 1):
            echo = [] if sent is None else [TableArrival(ports, step, sent.copy(), near.in_rows)]
            seen[t, "the messages"] = np.zeros(0) if sent is None else sent
            sent = batch.reply(t, echo) if step % context.exchanges else sent
        seen[t, "the actions"] = batch.act(t, echo)
        batch.update(t, record)
        seen |= {(t, f"`{name}`"): rows.copy() for name, rows in batch._state().items()}
    return {key: values.ravel() * 1.0 for key, values in seen.items()}


def neighbourhood_of(context: RunContext, agents: Ints) -> Neighbourhood:
    """Return the neighbourhood of a rank that hosts just these agents, for a trial."""
    rank_of = np.ones_like(context.links.rank_of)
    rank_of[agents] = 0
    return Neighbourhood(dataclasses.replace(context.links, rank_of=rank_of), 0)
