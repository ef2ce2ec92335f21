"""The layout of what the ranks send to rank 0 after a window, and the size of that traffic."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mpi_dopbc.arrays import Floats, Ints
from mpi_dopbc.engine.plan import Plan


class Answers:
    """A rank's answer is any signal that it got, and then a report for each round.

    A report holds the rank's actions and, under a virtual clock, the bytes on its links.
    """

    def __init__(self, plan: Plan, hosts: Sequence[str]) -> None:
        self._widths, columns = plan.report_widths(len(hosts)), []
        for rank in range(len(hosts)):
            columns.append(plan.model.blocks(plan.links.agents_of(rank)).columns)
            if plan.emulated:
                columns.append(plan.model.dimension + plan.links.leaving(rank))
        self._order = np.argsort(np.concatenate(columns))
        self._layouts: dict[int, tuple[Ints, Ints]] = {}  # by the window's length
        self._senders = np.array([np.arange(len(hosts)) > 0, np.array(hosts) != hosts[0]])
        self._copies = np.array([len(hosts), len(set(hosts))]) - 1

    def unpack(self, gathered: Floats, count: int) -> tuple[int, Floats]:
        """Return any signal, and a row a round of the joint action and then every link's bytes."""
        if count not in self._layouts:
            sizes = 1 + count * self._widths
            firsts = np.cumsum(sizes) - sizes
            blocks = [
                first + 1 + np.arange(count * width).reshape(count, width)
                for first, width in zip(firsts, self._widths, strict=True)
            ]
            self._layouts[count] = firsts, np.ascontiguousarray(np.hstack(blocks)[:, self._order])
        firsts, places = self._layouts[count]
        return int(gathered[firsts].max()), gathered[places]

    def traffic(self, records: Floats, samples: Floats | None) -> Ints:
        """Return a window's bytes between ranks, and between hosts, with rank 0 at one end.

        The broadcast and the samples' sums count once for each other rank, or each other host.
        """
        shared = 1 + records.size + (0 if samples is None else samples.size)
        return 8 * (self._copies * shared + self._senders @ (1 + len(records) * self._widths))
