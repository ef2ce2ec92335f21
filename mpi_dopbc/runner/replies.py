"""The layout of what the ranks send to rank 0 after a window, and the size of that traffic."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mpi_dopbc.arrays import Floats, Ints
from mpi_dopbc.runner.plan import Plan


class Replies:
    """A rank's reply is any signal that it got, and then `Plan.reply_widths` numbers a round."""

    def __init__(self, plan: Plan, hosts: Sequence[str]) -> None:
        links, self._record_size = plan.links, plan.record_size
        self._widths = widths = plan.reply_widths(len(hosts))
        # A round's row is the joint action and then, for a virtual clock, each link's bytes.
        ranks = np.repeat(links.rank_of, plan.model.sizes)
        columns = np.arange(len(ranks))
        if plan.clocked:
            columns = np.r_[columns, len(ranks) + links.by_sending_rank]
            ranks = np.r_[ranks, links.rank_of[links.senders[links.by_sending_rank]]]
        as_sent = columns[np.argsort(ranks, kind="stable")]
        order, senders = np.argsort(as_sent), np.repeat(np.arange(len(hosts)), widths)
        self._ranks = senders[order]  # by column
        self._offsets = order - (np.cumsum(widths) - widths)[self._ranks]  # in that rank's row
        self.width = len(columns)
        self._layouts: dict[int, tuple[Ints, Ints]] = {}  # by the window's length
        self._remote = np.array([np.arange(len(hosts)) > 0, np.array(hosts) != hosts[0]])
        self._copies = np.array([len(hosts), len(set(hosts))]) - 1

    def unpack(self, gathered: Floats, rows: Floats) -> int:
        """Fill in a row for each round of the window, and return any signal that a rank got."""
        if (count := len(rows)) not in self._layouts:
            sizes = 1 + count * self._widths
            firsts, strides = np.cumsum(sizes) - sizes, self._widths[self._ranks]
            places = firsts[self._ranks] + 1 + self._offsets + np.outer(np.arange(count), strides)
            self._layouts[count] = firsts, places
        firsts, places = self._layouts[count]
        gathered.take(places, out=rows, mode="clip")
        return int(max(gathered[firsts].tolist()))

    def traffic(self, windows: int, rounds: int, sample_bytes: int) -> Ints:
        """Return the bytes between ranks, and between hosts, that have rank 0 at one end.

        The broadcasts and the samples count once for each other rank, or for each other host.
        """
        shared = 8 * (windows + rounds * self._record_size) + sample_bytes
        return self._copies * shared + 8 * self._remote @ (windows + rounds * self._widths)
