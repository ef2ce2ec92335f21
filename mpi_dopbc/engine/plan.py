"""What rank 0 sends to every rank before round 1."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mpi_dopbc.algorithms.base import Tuning
from mpi_dopbc.arrays import Flags, Ints
from mpi_dopbc.problems.model import Model
from mpi_dopbc.settings import Settings
from mpi_dopbc.sharing.links import Links


@dataclass(frozen=True)
class Plan:
    settings: Settings
    model: Model
    links: Links
    tuning: Tuning
    rounds: int
    window: int
    record_size: int
    sample_every: int
    done: int = 0  # the rounds that earlier launches played

    @property
    def emulated(self) -> bool:
        """Whether a virtual clock runs, for which the ranks report what each link carried."""
        return self.settings.latency is not None or self.settings.bandwidth is not None

    def report_widths(self, ranks: int) -> Ints:
        """Return how many numbers each rank reports for a round: its actions, and its links."""
        rank_of = self.links.rank_of
        widths = np.bincount(rank_of, self.model.sizes, ranks).astype(np.intp)
        return widths + self.emulated * np.bincount(rank_of[self.links.senders], minlength=ranks)

    def sampled(self, first: int, count: int) -> Flags:
        """Return which of these rounds take a sample of the diagnostics."""
        rounds = np.arange(first, first + count)
        return ((rounds - 1) % self.sample_every == 0) | (rounds == self.rounds)
