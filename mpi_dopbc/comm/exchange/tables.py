"""The exchange of `Tables`: a row for each agent, of any width and type in each step."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpi_dopbc.arrays import Flags, Ints
from mpi_dopbc.comm.exchange.base import Bundles, Exchange, ExchangeContext, InFlight, Sizes
from mpi_dopbc.comm.ledger import SILENT, Deliveries, Departures
from mpi_dopbc.comm.messages import TableArrival
from mpi_dopbc.comm.schedule import NetworkState
from mpi_dopbc.comm.transport.world import Tagged

Table = NDArray[Any] | None


class TableExchange(Exchange):
    """A bundle is the rows of the open links, and its tag is their type, or 0 for silence.

    Both ends know how many links are open, so the bundle's length gives the width.
    """

    sends_messages = True

    def __init__(self, context: ExchangeContext) -> None:
        super().__init__(context)
        near = context.neighbourhood
        self._inner_ports = np.arange(near.inner_links)
        self._inner_rows = near.out_rows[len(near.leaving) - near.inner_links :]
        self._mailbox: defaultdict[int, list[TableArrival]] = defaultdict(list)  # by step when due
        self._direct = None if self.pacing.has_peers else self.schedule.steady
        self._row_bytes: int | None = None

    def swap(self, step: int, outbox: Table) -> list[TableArrival]:
        if not (now := self._direct) or outbox is None:
            return super().swap(step, outbox)
        # All links are ideal and within this rank, so the table itself is what arrives.
        if self._row_bytes != (row_bytes := outbox.itemsize * outbox.shape[1]):
            sizes, self._row_bytes = np.full(len(self._inner_rows), row_bytes), row_bytes
            self._departures = Departures(now.working, now.out_open, sizes)
            self._deliveries = Deliveries(now.in_open, now.outcomes)
        self.ledger.note_departures(step, self._departures)
        self.ledger.note_deliveries(step, self._deliveries)
        return [TableArrival(self._inner_ports, step, outbox, self._inner_rows)]

    def in_flight(self, step: int) -> Iterator[InFlight]:
        for due, arrivals in self._mailbox.items():
            for ports, sent, table, rows in arrivals:
                for port, row in zip(ports.tolist(), rows, strict=True):
                    yield InFlight(port, sent, due, table[row])

    def hold(self, message: InFlight) -> None:
        port, sent, due, row = message
        self._mailbox[due].append(TableArrival(np.array([port]), sent, row[None], np.array([0])))

    def _pack(self, now: NetworkState, outbox: Table) -> tuple[Bundles, Sizes]:
        self._outbox, near, bundles = outbox, self._near, {}
        for peer, ports in near.to_peer.items():
            if len(rows := near.out_rows[ports][now.out_open[ports]]):
                bundles[peer] = _bundled(outbox, rows)
        size = SILENT if outbox is None else outbox.itemsize * outbox.shape[1]
        return bundles, np.full(len(near.leaving), size)

    def _unpack(self, then: NetworkState, bundles: Bundles, inner: bool) -> tuple[Flags, Sizes]:
        parts: list[tuple[Ints, NDArray[Any], Ints]] = []
        if inner and self._outbox is not None:
            ports = np.flatnonzero(then.in_open[: len(self._inner_ports)])
            parts.append((ports, self._outbox, self._inner_rows[ports]))
        for peer, (kind, data) in bundles.items():
            if kind:
                own = self._near.from_peer[peer]
                ports, numbers = np.flatnonzero(then.in_open[own]), np.frombuffer(data, chr(kind))
                table = numbers.reshape(len(ports), len(numbers) // len(ports))
                parts.append((own.start + ports, table, np.arange(len(ports))))
        self._unpacked, sizes = parts, np.full(len(then.in_open), SILENT)
        for ports, table, _ in parts:
            sizes[ports] = table.itemsize * table.shape[1]
        return sizes >= 0, sizes

    def _keep(self, sent: int, came: Flags, outcomes: Ints) -> None:
        for ports, table, rows in self._unpacked:
            delays = outcomes[ports]
            for delay in set(delays.tolist()):
                if delay >= 0:
                    arrival = TableArrival(
                        ports[delays == delay], sent, table, rows[delays == delay]
                    )
                    self._mailbox[sent + delay * self._exchanges].append(arrival)

    def _inbox(self, step: int) -> list[TableArrival]:
        return self._mailbox.pop(step, [])


def _bundled(outbox: Table, rows: Ints) -> Tagged:
    return (0, b"") if outbox is None else (ord(outbox.dtype.char), outbox[rows].tobytes())
