"""The exchange of `Arrays`: messages of any length and type, bundled for each pair of ranks."""

from __future__ import annotations

import struct
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpi_dopbc.arrays import Flags, Ints
from mpi_dopbc.comm.exchange.base import Bundles, Exchange, ExchangeContext, InFlight, Sizes
from mpi_dopbc.comm.ledger import SILENT
from mpi_dopbc.comm.messages import Arrival
from mpi_dopbc.comm.schedule import NetworkState
from mpi_dopbc.comm.transport.world import Tagged

Slots = Sequence[NDArray[Any] | None]  # by port

# A message's kind is the code of NumPy's character for its type, or 0 for silence.
_BYTE = np.dtype(np.uint8)
_HEADER = struct.Struct("<Q")  # 256 times the message's length, plus its kind


class ArrayExchange(Exchange):
    """Where one link is open between two ranks, its message goes bare, with its kind as the tag.

    Where several are, the bundle has a header for each, and behind it that link's message, if any.
    """

    sends_messages = True

    def __init__(self, context: ExchangeContext) -> None:
        super().__init__(context)
        near = context.neighbourhood
        self._first_inner = len(near.leaving) - near.inner_links
        self._mailbox: defaultdict[int, list[Arrival]] = defaultdict(list)  # by the step when due
        self._outgoing, self._incoming = _OpenPorts(near.to_peer), _OpenPorts(near.from_peer)

    def blank_outbox(self) -> Slots:
        return [None] * len(self._near.leaving)

    def in_flight(self, step: int) -> Iterator[InFlight]:
        for due, arrivals in self._mailbox.items():
            yield from (InFlight(port, sent, due, value) for port, sent, value in arrivals)

    def hold(self, message: InFlight) -> None:
        self._mailbox[message.due].append((message.port, message.sent, message.content))

    def _pack(self, now: NetworkState, outbox: Slots) -> tuple[Bundles, Sizes]:
        self._outbox, bundles = outbox, {}
        for peer, ports in self._outgoing.under(now.out_open).items():
            bundles[peer] = _bundled(outbox, ports)
        return bundles, _sizes(outbox)

    def _unpack(self, then: NetworkState, bundles: Bundles, inner: bool) -> tuple[Any, Sizes]:
        received: list[Any] = [None] * len(self._near.entering)
        for port, value in enumerate(self._outbox[self._first_inner :] if inner else ()):
            if value is not None:
                received[port] = value.copy()
        for peer, bundle in bundles.items():
            _unbundle(bundle, self._incoming.under(then.in_open)[peer], received)
        self._received = received
        return [value is not None for value in received], _sizes(received)

    def _keep(self, sent: int, came: Flags, outcomes: Ints) -> None:
        for port, delay in enumerate(outcomes.tolist()):
            if came[port] and delay >= 0:
                arrival = port, sent, self._received[port]
                self._mailbox[sent + delay * self._exchanges].append(arrival)

    def _inbox(self, step: int) -> list[Arrival]:
        return self._mailbox.pop(step, [])


class _OpenPorts:
    """The open ports of each peer that has any. On a steady network they are found only once."""

    def __init__(self, by_peer: Mapping[int, slice]) -> None:
        self._by_peer = by_peer
        self._flags: Flags | None = None

    def under(self, is_open: Flags) -> dict[int, list[int]]:
        if is_open is not self._flags:
            self._flags, flags = is_open, is_open.tolist()
            self._found = {
                peer: found
                for peer, ports in self._by_peer.items()
                if (found := [port for port in range(ports.start, ports.stop) if flags[port]])
            }
        return self._found


def _sizes(messages: Slots) -> list[int]:
    return [SILENT if value is None else value.nbytes for value in messages]


def _bundled(outbox: Slots, ports: list[int]) -> Tagged:
    parts: list[Any] = []
    for port in ports:
        value = outbox[port]
        kind, data = (0, b"") if value is None else (ord(value.dtype.char), value.view(_BYTE))
        if len(ports) == 1:
            return kind, data
        parts += [_HEADER.pack(0 if value is None else len(value) << 8 | kind), data]
    return 0, b"".join(parts)


def _unbundle(bundle: Tagged, ports: list[int], received: list[Any]) -> None:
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
