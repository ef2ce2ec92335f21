"""Late messages as a piece of a checkpoint, in which any rank finds those of its own links."""

from __future__ import annotations

from typing import Any

from mpi_dopbc.arrays import Saved
from mpi_dopbc.comm.exchange.base import Exchange, InFlight
from mpi_dopbc.comm.links import Neighbourhood
from mpi_dopbc.files import packing


def saved(exchange: Exchange, neighbourhood: Neighbourhood, done: int) -> Saved:
    """Return for each link into this rank the messages that are due after round `done`."""
    by_port: list[list[Any]] = [[] for _ in neighbourhood.entering]
    for port, sent, due, content in exchange.in_flight(done):
        by_port[port].append((sent, due, content.copy()))  # or a view would bring its whole buffer
    packed = [packing.pack({"messages": messages}) for messages in by_port]
    return Saved.of_bytes(neighbourhood.entering, packed)


def restore(exchange: Exchange, piece: Saved) -> None:
    for port, packed in enumerate(piece.values):
        for message in packing.unpack(packed)["messages"]:
            exchange.hold(InFlight(port, *message))
