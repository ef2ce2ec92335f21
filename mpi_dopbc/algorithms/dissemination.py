"""How `relay-epochs` brings each epoch's blocks to every agent: by a schedule, or by resending."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import defaultdict
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

from mpi_dopbc.algorithms.base import ByAgent, ByOutPort, RunContext, Stateful
from mpi_dopbc.algorithms.routes import Routes
from mpi_dopbc.arrays import Floats, Ints, ranges
from mpi_dopbc.comm.links import Neighbourhood
from mpi_dopbc.comm.messages import Arrival

Outbox = list[NDArray[Any] | None]


def worst_case_rounds(context: RunContext) -> Ints:
    """Return for each link the most rounds that a block needs to cross it, which is 1 + the delay.

    Under a bandwidth, a delay grows with the message, and the routes decide how many blocks go in
    one. So the delays are raised until they allow for the largest message on each link.
    """
    links, conditions, sizes = context.links, context.conditions, context.model.sizes
    every, largest = np.arange(len(links)), np.full(len(links), sizes.max())
    delays = conditions.delay_range(every, 8 * largest)[1]
    longest = conditions.delay_range(every, 8 * context.model.dimension)[1]
    while not np.array_equal(delays, longest):
        for link, owners, rounds in Routes(links, 1 + delays).blocks_carried(every):
            by_round = np.bincount(np.unique(rounds, return_inverse=True)[1], sizes[owners])
            largest[link] = max(largest[link], by_round.max(initial=0))
        allowed, delays = delays, conditions.delay_range(every, 8 * largest)[1]
        if np.array_equal(allowed, delays):
            break
    return 1 + delays


class Dissemination(Stateful, ABC):
    """Each agent keeps a version vector: for each block, the epoch of the copy that it holds."""

    versions: Annotated[ByAgent, "editions"]

    def __init__(self, context: RunContext, near: Neighbourhood, epoch: int) -> None:
        self._model, self._near, self._epoch = context.model, near, epoch
        self._own_blocks = np.arange(len(near.agents)), near.agents
        self._has_values = context.model.sizes > 0  # by owner
        version_type = np.min_scalar_type(context.horizon // epoch + 1)
        self.versions = np.zeros((len(near.agents), len(self._has_values)), version_type)
        self.versions[self._own_blocks] = 1

    @abstractmethod
    def send(self, t: int, beliefs: Floats) -> Outbox:
        """Return the message for each out-port in round t."""

    @abstractmethod
    def take_in(self, inbox: list[Arrival], beliefs: Floats) -> None:
        """Copy the blocks that came into the beliefs."""

    def end_epoch(self, number: int) -> Ints:
        """Return how many of this epoch's blocks each agent lacks, and begin the next epoch."""
        lacking = np.count_nonzero((self.versions < number) & self._has_values, axis=1)
        self.versions[self._own_blocks] = number + 1
        return lacking

    def _columns(self, owners: Ints) -> Ints:
        return ranges(self._model.starts[owners], self._model.sizes[owners])


class ScheduledDissemination(Dissemination):
    """For networks on which every message arrives. Each agent receives each block once an epoch.

    A block moves on in the round after it is sure to have come. Both ends of a link know which
    blocks cross it in each round of an epoch, so a message is their values and nothing else.
    """

    def __init__(self, context: RunContext, near: Neighbourhood, epoch: int, routes: Routes):
        super().__init__(context, near, epoch)
        out_ports, in_ports = (
            {link: port for port, link in enumerate(links.tolist())}
            for links in (near.leaving, near.entering)
        )
        # Rounds are counted from 0 within the epoch.
        self._departures: dict[int, list[tuple[int, int, Ints]]] = defaultdict(list)  # by round
        self._contents: dict[tuple[int, int], tuple[Ints, Ints]] = {}  # by in-port and round
        for link, owners, rounds in routes.blocks_carried(np.union1d(near.leaving, near.entering)):
            owners, rounds = owners[self._has_values[owners]], rounds[self._has_values[owners]]
            for place in np.unique(rounds).astype(int).tolist():
                columns = self._columns(ready := owners[rounds == place])
                if (port := out_ports.get(link)) is not None:
                    self._departures[place].append((port, int(near.out_rows[port]), columns))
                if (port := in_ports.get(link)) is not None:
                    self._contents[port, place] = ready, columns

    def send(self, t: int, beliefs: Floats) -> Outbox:
        outbox: Outbox = [None] * len(self._near.leaving)
        for port, row, columns in self._departures.get((t - 1) % self._epoch, ()):
            outbox[port] = beliefs[row][columns]
        return outbox

    def take_in(self, inbox: list[Arrival], beliefs: Floats) -> None:
        for port, sent, values in inbox:
            epochs_done, place = divmod(sent - 1, self._epoch)
            row, (owners, columns) = self._near.in_rows[port], self._contents[port, place]
            beliefs[row][columns], self.versions[row][owners] = values, epochs_done + 1


class AcknowledgedDissemination(Dissemination):
    """For all other networks. An agent sends a block until the neighbour is known to have it.

    A message is the sender's version vector, a bit for each block that follows, and those blocks.
    So it also acknowledges what came, and an agent answers any message that held a block.
    """

    acknowledged: ByOutPort
    owes_answer: ByOutPort

    def __init__(self, context: RunContext, near: Neighbourhood, epoch: int) -> None:
        super().__init__(context, near, epoch)
        self._ways_back, ports = near.ways_back(), len(near.leaving)
        self.acknowledged = np.zeros((ports, len(self._has_values)), self.versions.dtype)
        self.owes_answer = np.zeros(ports, bool)
        self._wanted = np.tile(self._has_values, (ports, 1))  # nobody needs its own block
        self._wanted[np.arange(ports), near.links.receivers[near.leaving]] = False

    def send(self, t: int, beliefs: Floats) -> Outbox:
        rows = self._near.out_rows
        outbox: Outbox = [None] * len(rows)
        lacked = (self.versions[rows] > self.acknowledged) & self._wanted
        for port in np.flatnonzero(lacked.any(axis=1) | self.owes_answer).tolist():
            values = beliefs[rows[port], np.repeat(lacked[port], self._model.sizes)]
            parts = self.versions[rows[port]], np.packbits(lacked[port]), values
            outbox[port] = np.concatenate([part.view(np.uint8) for part in parts])
        self.owes_answer[:] = False
        return outbox

    def take_in(self, inbox: list[Arrival], beliefs: Floats) -> None:
        agents, sizes = len(self._has_values), self._model.sizes
        ends = np.cumsum([agents * self.versions.itemsize, (agents + 7) // 8])
        for port, _, message in inbox:
            row, (header, bits, body) = self._near.in_rows[port], np.split(message, ends)
            theirs, sent = header.view(self.versions.dtype), np.unpackbits(bits, count=agents) > 0
            newer = sent & (theirs > self.versions[row])
            values = body.copy().view(np.float64)[np.repeat(newer[sent], sizes[sent])]
            beliefs[row, np.repeat(newer, sizes)], self.versions[row, newer] = values, theirs[newer]
            if (back := self._ways_back[port]) >= 0:
                self.acknowledged[back] = np.maximum(self.acknowledged[back], theirs)
                self.owes_answer[back] |= sent.any()
