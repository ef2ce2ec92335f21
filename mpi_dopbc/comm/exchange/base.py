"""What every exchange does in a step, whatever the form of its messages."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpi_dopbc.arrays import Flags, Ints, Saved
from mpi_dopbc.comm.conditions import Conditions
from mpi_dopbc.comm.exchange.pacing import Arrived, Pacing
from mpi_dopbc.comm.ledger import UNUSED, Deliveries, Departures, Ledger
from mpi_dopbc.comm.links import Neighbourhood
from mpi_dopbc.comm.schedule import NetworkState, Schedule
from mpi_dopbc.comm.transport.world import Buffers, Tagged, World
from mpi_dopbc.files import packing

Bundles = Mapping[int, Tagged]  # by peer rank
Sizes = Ints | Sequence[int]  # by port, in bytes


class ExchangeContext(NamedTuple):
    """What an exchange is opened with: the ranks, this rank's links, and their conditions."""

    world: World
    neighbourhood: Neighbourhood
    conditions: Conditions
    horizon: int
    exchanges: int = 1  # in a round


class InFlight(NamedTuple):
    """A message that has crossed MPI, and waits at its receiver's rank until the step `due`."""

    port: int
    sent: int
    due: int
    content: NDArray[Any]


class Exchange:
    """Carries each step's messages. This base class serves a method that sends none.

    A step is `post` and then `collect`. Between the two, the `Pacing` decides which bundles to wait
    for. A subclass says how its form is packed, unpacked, and kept until it is due.

    Args:
        fixed: What is sent and what is received, if a subclass always swaps the same buffers.
    """

    sends_messages = False

    def __init__(self, context: ExchangeContext, fixed: tuple[Buffers, Buffers] = ({}, {})) -> None:
        world, near, conditions, horizon, self._exchanges = context
        self._near = near
        self.schedule = Schedule(conditions, near, horizon, self._exchanges)
        self.ledger = Ledger(near, horizon, self._exchanges)
        self.channel = world.channel(*fixed)
        self.pacing = Pacing(self.channel, near, conditions, self._exchanges)
        self._is_paced = self.pacing.has_peers and self.sends_messages and not any(fixed)
        self._unused = np.full(len(near.leaving), UNUSED)

    def swap(self, step: int, outbox: Any) -> Any:
        """Send the messages of a step, and return the inbox of those that arrive in it."""
        self.post(step, outbox)
        return self.collect(step)

    def post(self, step: int, outbox: Any) -> None:
        now = self.schedule.at(step)
        bundles, sizes = self._pack(now, outbox)
        self.ledger.note_departures(step, Departures(now.working, now.out_open, sizes))
        if self._is_paced:
            self.pacing.post(step, now, bundles)

    def collect(self, step: int) -> Any:
        arrived = self.pacing.collect(step) if self._is_paced else {}
        if self._near.inner_links and step not in arrived:
            arrived[step] = {}
        self._take_in(arrived, step)
        return self._inbox(step)

    def drain(self, step: int) -> None:
        """Take in all that was sent up to this step, so that nothing is left inside MPI."""
        if self._is_paced:
            self._take_in(self.pacing.drain(step), step + 1)

    def blank_outbox(self) -> Any:
        """Return dummy messages. A rank that has failed sends them, so that no neighbour waits."""

    def in_flight(self, step: int) -> Iterable[InFlight]:
        """Return the messages that are due after this step, for a checkpoint. Drain it first."""
        return ()

    def hold(self, message: InFlight) -> None:
        """Take back a message that `in_flight` gave. They come oldest first on each port."""
        raise NotImplementedError

    def _take_in(self, arrived: Arrived, step: int) -> None:
        for sent in sorted(arrived) if self.sends_messages else ():
            then = self.schedule.at(sent)
            came, sizes = self._unpack(then, arrived[sent], sent == step)
            outcomes, late = then.outcomes, self.pacing.lateness(sent, step)
            if late or self.schedule.size_matters:
                outcomes = self.schedule.outcomes(sent, np.maximum(sizes, 0), late)
            self.ledger.note_deliveries(sent, Deliveries(came, outcomes))
            self._keep(sent, came, outcomes)

    def _pack(self, now: NetworkState, outbox: Any) -> tuple[Bundles, Sizes]:
        """Return the bundle for each peer that has an open link, and each out-port's bytes."""
        return {}, self._unused

    def _unpack(self, then: NetworkState, bundles: Bundles, inner: bool) -> tuple[Flags, Sizes]:
        """Open one step's bundles. Return which in-ports have a message, and of what size.

        With `inner`, take the messages that were just packed for this rank's own agents too.
        """
        raise NotImplementedError

    def _keep(self, sent: int, came: Flags, outcomes: Ints) -> None:
        """Keep the messages that were just unpacked, each until it is due."""
        raise NotImplementedError

    def _inbox(self, step: int) -> Any:
        """Hand over the messages that are due."""


def saved_in_flight(exchange: Exchange, neighbourhood: Neighbourhood, step: int) -> Saved:
    """Return for each link into this rank the messages that are due after this step."""
    by_port: list[list[Any]] = [[] for _ in neighbourhood.entering]
    for port, sent, due, content in exchange.in_flight(step):
        by_port[port].append((sent, due, content.copy()))  # or a view would bring its whole buffer
    packed = [packing.pack({"messages": messages}) for messages in by_port]
    return Saved.of_bytes(neighbourhood.entering, packed)


def restore_in_flight(exchange: Exchange, piece: Saved) -> None:
    for port, packed in enumerate(piece.values):
        for message in packing.unpack(packed)["messages"]:
            exchange.hold(InFlight(port, *message))
