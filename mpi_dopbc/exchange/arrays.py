"""The exchange of `Arrays`: messages of any length and type, bundled for each pair of ranks."""

from __future__ import annotations

import struct
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpi_dopbc.exchange.base import Exchange, InFlight, Venue
from mpi_dopbc.exchange.ledger import SILENT, Entry
from mpi_dopbc.exchange.messages import Arrival
from mpi_dopbc.transport.world import Tagged

Slots = Sequence[NDArray[Any] | None]  # by port

# A message's kind is the code of NumPy's character for its type, or 0 for silence.
_HEADER = struct.Struct("<Q")  # 256 times the message's length, plus its kind


class ArrayExchange(Exchange):
    """Where one link is open between two ranks, its message goes bare, with its kind as the tag.

    Where several are, the bundle has a header for each, and behind it that link's message, if any.
    """

    def __init__(self, venue: Venue) -> None:
        super().__init__(venue)
        near = venue.neighbourhood
        self.channel = venue.world.channel({}, {})
        self._outgoing, self._incoming = (
            [(peer, range(ports.start, ports.stop)) for peer, ports in side.items()]
            for side in (near.to_peer, near.from_peer)
        )
        self._out_ports = len(near.leaving)
        self._first_inner = self._out_ports - near.inner_links
        self._remote_ports = len(near.entering) - near.inner_links
        self._mailbox: defaultdict[int, list[Arrival]] = defaultdict(list)  # by the round when due

    def swap(self, t: int, outbox: Slots) -> list[Arrival]:
        now = self.schedule.at(t)
        received = [None if one is None else one.copy() for one in outbox[self._first_inner :]]
        if self._outgoing or self._incoming:
            received += [None] * self._remote_ports
            self._swap_bundles(outbox, now.out_open.tolist(), received, now.in_open.tolist())

        fates = now.fates
        if self.schedule.size_matters:
            fates = self.schedule.fates(t, np.maximum(_sizes(received), 0))
        came = [value is not None for value in received]
        self.ledger.note(t, Entry(now.working, now.out_open, _sizes(outbox), came, fates))
        for port, (value, delay) in enumerate(zip(received, fates.tolist(), strict=True)):
            if value is not None and delay >= 0:
                self._mailbox[t + delay].append(Arrival(port, t, value))
        return self._mailbox.pop(t, [])

    def filler(self) -> Slots:
        return [None] * self._out_ports

    def in_flight(self, t: int) -> Iterator[InFlight]:
        for due, arrivals in self._mailbox.items():
            yield from (InFlight(port, sent, due, value) for port, sent, value in arrivals)

    def hold(self, message: InFlight) -> None:
        self._mailbox[message.due].append(Arrival(message.port, message.sent, message.content))

    def _swap_bundles(
        self, outbox: Slots, out_open: list[bool], received: list[Any], in_open: list[bool]
    ) -> None:
        send = {}
        for peer, ports in self._outgoing:
            if messages := [outbox[port] for port in ports if out_open[port]]:
                send[peer] = _bundled(messages)
        expected = {}
        for peer, ports in self._incoming:
            if open_ports := [port for port in ports if in_open[port]]:
                expected[peer] = open_ports
        bundles = self.channel.swap_any(send, list(expected))
        for open_ports, bundle in zip(expected.values(), bundles, strict=True):
            _unpack(bundle, open_ports, received)


def _sizes(messages: Slots) -> list[int]:
    return [SILENT if value is None else value.nbytes for value in messages]


def _bundled(messages: Slots) -> Tagged:
    parts = []
    for value in messages:
        kind, data = (0, b"") if value is None else (ord(value.dtype.char), value.tobytes())
        if len(messages) == 1:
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
