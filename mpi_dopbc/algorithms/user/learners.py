"""A user's agents on one rank, behind the interface that the built-in methods have."""

from __future__ import annotations

import functools
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpi_dopbc.algorithms.base import Learners, Situation, Tuning
from mpi_dopbc.algorithms.user.feedback import Feedback
from mpi_dopbc.algorithms.user.host import Host, Recipe
from mpi_dopbc.algorithms.user.inbox import Message
from mpi_dopbc.arrays import Flags, Floats, Saved, State
from mpi_dopbc.comm.links import Neighbourhood
from mpi_dopbc.comm.messages import Arrays, Arrival


class UserLearners(Learners):
    """`exposed` names which of the attributes `belief` and `dual` the diagnostics read."""

    form = Arrays()

    def __init__(
        self,
        recipe: Recipe,
        exposed: Collection[str],
        situation: Situation,
        tuning: Tuning,
        near: Neighbourhood,
    ) -> None:
        super().__init__(situation, tuning, near)
        model, links, rows = situation.model, situation.links, range(len(near.agents))
        ports: list[dict[int, int]] = [{} for _ in rows]
        for port, (row, link) in enumerate(zip(near.out_rows, near.leaving, strict=True)):
            ports[row][int(links.receivers[link])] = port
        oracle = None if recipe.kind.bandit else model.oracle(model.everything())
        self._feedback_of = feedback_of = functools.partial(Feedback, model, oracle)
        entering = [near.entering[near.in_rows == row] for row in rows]
        self._hosts = [
            Host(recipe, situation, row, index, entering[row], ports[row], feedback_of)
            for row, index in enumerate(near.agents.tolist())
        ]
        senders = links.senders[near.entering].tolist()
        self._ends = [(j, self._hosts[row]) for j, row in zip(senders, near.in_rows, strict=True)]
        self._actions = model.start[self.own.columns]
        blocks = np.split(self._actions, np.cumsum(model.sizes[near.agents]))
        self._all = self._awake = list(zip(self._hosts, blocks, strict=False))
        self._exposed = exposed
        self.saved()  # so that an attribute that cannot be saved is found now

    def send(self, t: int) -> list[NDArray[Any] | None]:
        outbox: list[NDArray[Any] | None] = [None] * len(self.neighbourhood.leaving)
        for host, _ in self._awake:
            host.send(t, outbox)
        return outbox

    def act(self, t: int, inbox: list[Arrival]) -> Floats:
        for port, sent, value in inbox:
            sender, host = self._ends[port]
            host.inbox.append(Message(sender, sent, value))
        for host, block in self._awake:
            block[:] = host.act(t)
        return self._actions

    def update(self, t: int, record: Floats) -> None:
        record = record.copy()  # the window's buffer holds later rounds too
        for host, _ in self._awake:
            host.update(t, self._feedback_of(record))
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
        attributes = [host.saved() for host in self._hosts]
        return {"attributes": Saved.of_bytes(self.neighbourhood.agents, attributes)}

    def restore(self, values: Mapping[str, Any]) -> None:
        for host, saved in zip(self._hosts, values["attributes"], strict=True):
            host.restore(saved)

    def _gathered(self, name: str, size: int) -> Floats | None:
        if name not in self._exposed:
            return None
        rows = [host.exposed(name, size) for host in self._hosts]
        return np.array(rows).reshape(len(rows), size)
