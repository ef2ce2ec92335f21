"""The time that a run would take on emulated links, worked out without sleeping."""

from __future__ import annotations

import numpy as np

from mpi_dopbc.arrays import Floats, milestones
from mpi_dopbc.comm.links import Links


class VirtualClock:
    """An agent begins its next round when the last message of this one has reached it:

        c_i <- max(c_i, max over working links j -> i of c_j + latency + 8 bytes / bandwidth)

    Computing takes no time. A neighbour that holds its message back still costs the latency,
    since only then is its silence known.
    """

    def __init__(
        self, links: Links, latencies: Floats, bandwidth: float | None, horizon: int
    ) -> None:
        self.clocks = np.zeros(len(links.rank_of))
        self._milestones = {t: place for place, t in enumerate(milestones(horizon).tolist())}
        self.readings = np.full(len(self._milestones), np.nan)  # the latest clock at each milestone
        self._senders, self._receivers = links.senders, links.receivers
        self._latencies = latencies
        self._seconds_a_byte = 8 / bandwidth if bandwidth else 0.0

    def advance(self, first: int, carried: Floats) -> None:
        """Take each link's bytes, or -1 if none were awaited, in a row a round from `first`."""
        delays = np.where(carried < 0, -np.inf, self._latencies + carried * self._seconds_a_byte)
        for t, delay in enumerate(delays, first):
            np.maximum.at(self.clocks, self._receivers, self.clocks[self._senders] + delay)
            if t in self._milestones:
                self.readings[self._milestones[t]] = self.clocks.max()
