"""In which rounds each link of a changing graph works.

Every rank gets a copy of the `PeriodicGraph`, so this module needs no library but NumPy.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mpi_dopbc.arrays import Flags, Ints, ranges


@dataclass(frozen=True, eq=False)
class PeriodicGraph:
    """A pattern of working links that repeats.

    Attributes:
        period: The number of rounds after which the pattern repeats.
        pairs: A sorted row (round, link) for each round from 1 to `period` and each link that
            works in it. A link is a row number of `Topology.links`.
    """

    period: int
    pairs: Ints

    @classmethod
    def of(cls, period: int, rounds: Ints, links: Ints) -> PeriodicGraph:
        """Return the pattern in which `links[k]` works in `rounds[k]`. Pairs may repeat."""
        pairs = np.column_stack([rounds, links])[np.lexsort((links, rounds))].astype(np.intp)
        is_new = np.diff(pairs, axis=0, prepend=-1).any(axis=1)
        return cls(period, np.asfortranarray(pairs[is_new]))  # `working` searches a column

    def working(self, rounds: Ints, links: Ints) -> Flags:
        """Return whether each link works, with a row for each round. Rounds count from 1."""
        wanted, columns = np.unique(links, return_inverse=True)
        flags = np.zeros((len(rounds), len(wanted)), dtype=bool)
        if not flags.size:
            return flags[:, columns]
        in_period = (np.asarray(rounds) - 1) % self.period + 1
        starts = np.searchsorted(self.pairs[:, 0], in_period)
        counts = np.searchsorted(self.pairs[:, 0], in_period, side="right") - starts
        rows = np.repeat(np.arange(len(rounds)), counts)
        listed = self.pairs[ranges(starts, counts), 1]
        places = np.searchsorted(wanted, listed) % len(wanted)
        is_wanted = wanted[places] == listed
        flags[rows[is_wanted], places[is_wanted]] = True
        return flags[:, columns]
