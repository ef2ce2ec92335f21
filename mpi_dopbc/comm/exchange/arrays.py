"""The exchange of `Arrays`: messages of any length and type, bundled for each pair of ranks."""

from __future__ import annotations

import struct
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpi_dopbc.comm.exchange.base import Exchange, ExchangeContext, InFlight
from mpi_dopbc.comm.ledger import SILENT, Traffic
from mpi_dopbc.comm.messages import Arrival
from mpi_dopbc.comm.schedule import NetworkState
from mpi_dopbc.comm.transport.world import Tagged

Slots = Sequence[NDArray[Any] | None]  # by port

# A message's kind is the code of NumPy's character for its type, or 0 for silence.
_HEADER = struct.Struct("<Q")  # 256 times the message's length, plus its kind


class ArrayExchange(Exchange):
    """Where one link is open between two ranks, its message goes bare, with its kind as the tag.

    Where several are, the bundle has a header for each, and behind it that link's message, if any.
    """

    def __init__(self, context: ExchangeContext) -> None:
        super().__init__(context)
        near = context.neighbourhood
        self.channel = context.world.channel({}, {})
        self._near = near
        self._open(self.schedule.at(1))
        self._out_ports, self._in_ports = len(near.leaving), len(near.entering)
        self._first_inner = self._out_ports - near.inner_links
        self._mailbox: defaultdict[int, list[Arrival]] = defaultdict(list)  # by the round when due

    def swap(self, t: int, outbox: Slots) -> list[Arrival]:
        if (now := self.schedule.at(t)) is not self._now:
            self._open(now)
        received: list[Any] = [None] * self._in_ports
        for port, value in enumerate(outbox[self._first_inner :]):
            if value is not None:
                received[port] = value.copy()
        if self._outgoing or self._incoming:
            send = {}
            for peer, ports in self._outgoing.items():
                send[peer] = _bundled(outbox, ports)
            for peer, bundle in self.channel.swap_any(send, self._incoming).items():
                _unpack(bundle, self._incoming[peer], received)

        outcomes, came = now.outcomes, []
        if self.schedule.size_matters:
            outcomes = self.schedule.outcomes(t, np.maximum(_sizes(received), 0))
        for port, delay in enumerate(outcomes.tolist()):
            came.append(received[port] is not None)
            if came[port] and delay >= 0:
                self._mailbox[t + delay].append((port, t, received[port]))
        self.ledger.note(t, Traffic(now.working, now.out_open, _sizes(outbox), came, outcomes))
        return self._mailbox.pop(t, [])

    def blank_outbox(self) -> Slots:
        return [None] * self._out_ports

    def in_flight(self, t: int) -> Iterator[InFlight]:
        for due, arrivals in self._mailbox.items():
            yield from (InFlight(port, sent, due, value) for port, sent, value in arrivals)

    def hold(self, message: InFlight) -> None:
        self._mailbox[message.due].append((message.port, message.sent, message.content))

    def _open(self, now: NetworkState) -> None:
        self._now = now
        self._outgoing = _open_ports(self._near.to_peer, now.out_open.tolist())
        self._incoming = _open_ports(self._near.from_peer, now.in_open.tolist())


def _open_ports(by_peer: Mapping[int, slice], is_open: list[bool]) -> dict[int, list[int]]:
    """Return the open ports of each peer that has any."""
    return {
        peer: found
        for peer, ports in by_peer.items()
        if (found := [port for port in range(ports.start, ports.stop) if is_open[port]])
    }


def _sizes(messages: Slots) -> list[int]:
    return [SILENT if value is None else value.nbytes for value in messages]


def _bundled(outbox: Slots, ports: list[int]) -> Tagged:
    parts = []
    for port in ports:
        value = outbox[port]
        kind, data = (0, b"") if value is None else (ord(value.dtype.char), value.tobytes())
        if len(ports) == 1:
            return kind, data
        parts += [_HEADER.pack(0 if value is None else len(value) << 8 | kind), data]
    return 0, b"".join(parts)


def _unpack(bundle: Tagged, ports: list[int], received: list[Any]) -> None:
    (kind, data), place = bundle, 0
    if len(ports) == 1:
        received[ports[0]] = np.frombuffer(data, chr(kind)) if kind else None
        return
    for port in ports:
        length, kind = divmod(_HEADER.unpack_from(data, place)[0], 256)
        place += _HEADER.size
        if kind:
            received[port] = value = np.frombuffer(data, chr(kind), length, place).copy()
            place += value.nbytes
