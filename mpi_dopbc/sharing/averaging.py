"""Exact averaging over links that never fail: rows <- W rows."""

from __future__ import annotations

import numpy as np

from mpi_dopbc.arrays import Floats, matrix
from mpi_dopbc.sharing.base import Sharing
from mpi_dopbc.sharing.links import Neighbourhood


class Averaging(Sharing):
    """The remote neighbours' rows arrive as a halo below the rank's own, in one table.

    A row goes to a peer rank once, however many of that rank's agents need it.
    """

    def __init__(self, hood: Neighbourhood, first_row: Floats) -> None:
        count, senders = len(hood.agents), hood.links.senders[hood.entering]
        sources = np.searchsorted(hood.agents, senders)  # each in-port's row of the table
        halo, border, height = {}, {}, count
        for peer in hood.peers:
            ports = hood.ports[peer]
            remote, positions = np.unique(senders[ports], return_inverse=True)
            sources[ports] = height + positions
            halo[peer] = slice(height, height := height + len(remote))
            border[peer] = np.unique(hood.out_rows[ports])
        self._table = np.tile(first_row, (height, 1))
        super().__init__(hood, self._table[:count])
        self.message_bytes[:] = first_row.nbytes

        own = np.arange(count)
        diagonal = 1 - np.bincount(hood.in_rows, hood.in_weights, count)
        self._w = matrix(
            np.r_[diagonal, hood.in_weights],
            np.r_[own, hood.in_rows],
            np.r_[own, sources],
            (count, height),
        )
        # Rows that lie together, as a rank's only row does, are sent from where they are.
        send, self._packing = {}, []
        for peer, rows in border.items():
            if rows[-1] - rows[0] == len(rows) - 1:
                send[peer] = self.rows[rows[0] : rows[-1] + 1]
            else:
                send[peer] = self.rows[rows]
                self._packing.append((rows, send[peer]))
        self.channel = hood.open_channel(send, {peer: self._table[halo[peer]] for peer in halo})

    def mix(self, t: int) -> None:
        for rows, buffer in self._packing:
            self.rows.take(rows, axis=0, out=buffer, mode="clip")
        self.channel.swap()
        self.rows[:] = self._w.dot(self._table)
