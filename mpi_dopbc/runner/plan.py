"""What rank 0 sends to every rank before round 1."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mpi_dopbc.algorithms.base import Method, RunContext, Tuning
from mpi_dopbc.arrays import Ints

FAILED = 1000  # in place of a signal, and above any: the rank met a failure in the window


@dataclass(frozen=True, eq=False, kw_only=True)
class Plan(RunContext):
    """The run's context, with the method and the choices that rank 0 has made for it."""

    method: Method
    tuning: Tuning
    window: int  # the rounds whose feedback goes out in one broadcast
    sample_every: int
    done: int = 0  # the rounds that earlier launches played

    def reply_widths(self, ranks: int) -> Ints:
        """Return how many numbers each rank sends rank 0 for a round.

        They are its agents' actions and, for an emulated clock, the bytes on each of its out-ports
        in each exchange.
        """
        rank_of = self.links.rank_of
        widths = np.bincount(rank_of, self.model.sizes, ranks).astype(np.intp)
        out_ports = np.bincount(rank_of[self.links.senders], minlength=ranks)
        return widths + self.conditions.clocked * self.exchanges * out_ports

    def is_sampled(self, t: int) -> bool:
        """Return whether the diagnostics are taken before round t."""
        return (t - 1) % self.sample_every == 0 or t == self.horizon
