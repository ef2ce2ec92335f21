"""The exchange of `Rows`, which agents average: a quick way for ideal links, and one for any."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from mpi_dopbc.arrays import Floats, matrix
from mpi_dopbc.exchange.base import Exchange, InFlight, Venue
from mpi_dopbc.exchange.ledger import Entry
from mpi_dopbc.exchange.messages import Packets, RowInbox, Rows
from mpi_dopbc.exchange.packets import PacketExchange

_STRIP_ENTRIES, _NARROWEST_STRIP = 2**16, 64  # a strip of columns should stay in the cache


class IdealRowExchange(Exchange):
    """Averaging is the product of W with the rank's own rows and, below them, its neighbours'.

    A row goes to a peer rank once, however many of that rank's agents need it. Large rows are
    averaged in place, a strip of columns at a time, so that the rank holds them only once.
    """

    def __init__(self, venue: Venue, form: Rows) -> None:
        super().__init__(venue)
        near, width = venue.neighbourhood, form.width
        self._shape = len(near.agents), width
        count, senders = len(near.agents), near.links.senders[near.entering]
        sources = np.searchsorted(near.agents, senders)  # each in-port's row of the table
        remote_rows, height = {}, count
        for peer, ports in near.from_peer.items():
            remote, positions = np.unique(senders[ports], return_inverse=True)
            sources[ports] = height + positions
            remote_rows[peer] = slice(height - count, (height := height + len(remote)) - count)
        own, diagonal = np.arange(count), 1 - np.bincount(near.in_rows, near.in_weights, count)
        entries = np.r_[diagonal, near.in_weights], np.r_[own, near.in_rows], np.r_[own, sources]
        self._w = matrix(*entries, (count, height))

        self._strip = max(_NARROWEST_STRIP, _STRIP_ENTRIES // max(height, 1))
        self._in_strips = width > self._strip and count > 1
        self._table = np.zeros((height, self._strip if self._in_strips else width))
        self._own, self._remote = np.split(self._table, [count])
        if self._in_strips:
            self._remote = np.zeros((height - count, width))

        # Rows that lie together in the table, as a rank's only row does, are sent from there.
        send, self._packing = {}, []
        for peer, ports in near.to_peer.items():
            rows = np.unique(near.out_rows[ports])
            if not self._in_strips and rows[-1] - rows[0] == len(rows) - 1:
                send[peer] = self._own[rows[0] : rows[-1] + 1]
            else:
                send[peer] = np.zeros((len(rows), width))
                self._packing.append((rows, send[peer]))
        receive = {peer: self._remote[rows] for peer, rows in remote_rows.items()}
        self.channel = venue.world.channel(send, receive)

        always, sizes = self.schedule.at(1), np.full(len(near.leaving), 8 * width)
        self._entry = Entry(always.working, always.out_open, sizes, always.in_open, always.fates)

    def swap(self, t: int, outbox: Floats) -> RowInbox:
        self._rows = outbox
        if not self._in_strips:
            self._own[...] = outbox
        for rows, buffer in self._packing:
            outbox.take(rows, axis=0, out=buffer, mode="clip")
        self.channel.swap()
        self.ledger.note(t, self._entry)
        return self

    def average(self) -> Floats:
        if not self._in_strips:
            return self._w.dot(self._table)
        rows, table, count = self._rows, self._table, len(self._rows)
        for first in range(0, rows.shape[1], self._strip):
            strip = rows[:, first : first + self._strip]
            width = strip.shape[1]
            table[:count, :width] = strip
            table[count:, :width] = self._remote[:, first : first + width]
            strip[...] = self._w.dot(table)[:, :width]
        return rows

    def filler(self) -> Floats:
        return np.zeros(self._shape)


class RowExchange(Exchange):
    """Sends a copy of the row on each link, as a packet that the schedule may stop or delay."""

    def __init__(self, venue: Venue, form: Rows) -> None:
        self._shape = len(venue.neighbourhood.agents), form.width
        self._out_rows = venue.neighbourhood.out_rows
        self._form = Packets(venue.neighbourhood, np.dtype((np.float64, (form.width,))))
        self._packets = inner = PacketExchange(venue, self._form)
        self.schedule, self.ledger, self.channel = inner.schedule, inner.ledger, inner.channel

    def swap(self, t: int, outbox: Any) -> RowInbox:
        outbox.take(self._out_rows, axis=0, out=self._form.outbox, mode="clip")
        self._rows, self._inbox = outbox, self._packets.swap(t, self._form)
        return self

    def average(self) -> Floats:
        self._rows += self._inbox.pull(self._rows, self._inbox.items)
        return self._rows

    def filler(self) -> Floats:
        return np.zeros(self._shape)

    def in_flight(self, t: int) -> Iterable[InFlight]:
        return self._packets.in_flight(t)

    def hold(self, message: InFlight) -> None:
        self._packets.hold(message)
