"""What every exchange has: the schedule, the ledger, a channel, and the messages in flight."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpi_dopbc.arrays import Saved
from mpi_dopbc.comm.conditions import Conditions
from mpi_dopbc.comm.ledger import UNUSED, Ledger, Traffic
from mpi_dopbc.comm.links import Neighbourhood
from mpi_dopbc.comm.schedule import Schedule
from mpi_dopbc.comm.transport.world import Channel, World
from mpi_dopbc.files import packing


class ExchangeContext(NamedTuple):
    """What an exchange is opened with: the ranks, this rank's links, and their conditions."""

    world: World
    neighbourhood: Neighbourhood
    conditions: Conditions
    horizon: int


class InFlight(NamedTuple):
    """A message that has crossed MPI, and waits at its receiver's rank until it is due."""

    port: int
    sent: int
    due: int
    content: NDArray[Any]


class Exchange:
    """Carries each round's messages. This base class serves a method that sends none."""

    def __init__(self, context: ExchangeContext) -> None:
        near = context.neighbourhood
        self.schedule = Schedule(context.conditions, near, context.horizon)
        self.ledger = Ledger(near, context.horizon)
        self.channel = Channel()
        self._unused = np.full(len(near.leaving), UNUSED), np.zeros(len(near.entering), bool)

    def swap(self, t: int, outbox: Any) -> Any:
        """Send the messages of round t, and return the inbox of those that arrive in it."""
        now = self.schedule.at(t)
        self.ledger.note(t, Traffic(now.working, now.out_open, *self._unused, now.outcomes))

    def blank_outbox(self) -> Any:
        """Return dummy messages. A rank that has failed sends them, so that no neighbour waits."""

    def in_flight(self, t: int) -> Iterable[InFlight]:
        """Return the messages that are due after round t, for a checkpoint."""
        return ()

    def hold(self, message: InFlight) -> None:
        """Take back a message that `in_flight` gave. They come oldest first on each port."""
        raise NotImplementedError


def saved_in_flight(exchange: Exchange, neighbourhood: Neighbourhood, done: int) -> Saved:
    """Return for each link into this rank the messages that are due after round `done`."""
    by_port: list[list[Any]] = [[] for _ in neighbourhood.entering]
    for port, sent, due, content in exchange.in_flight(done):
        by_port[port].append((sent, due, content.copy()))  # or a view would bring its whole buffer
    packed = [packing.pack({"messages": messages}) for messages in by_port]
    return Saved.of_bytes(neighbourhood.entering, packed)


def restore_in_flight(exchange: Exchange, piece: Saved) -> None:
    for port, packed in enumerate(piece.values):
        for message in packing.unpack(packed)["messages"]:
            exchange.hold(InFlight(port, *message))
