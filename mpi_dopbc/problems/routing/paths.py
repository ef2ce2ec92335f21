"""The paths among which demands are split, in flat arrays."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mpi_dopbc.arrays import Floats, Ints, ranges


@dataclass(frozen=True)
class Paths:
    """A list of paths. In a problem's list each demand has at least one, and demands are in order.

    Attributes:
        demands: The number of the demand that each path serves.
        hops: How many links each path has.
        links: The numbers of those links, from source to target, one path after another.
    """

    demands: Ints
    hops: Ints
    links: Ints

    @classmethod
    def from_lists(cls, by_demand: Sequence[Sequence[Sequence[int]]]) -> Paths:
        paths = [path for own in by_demand for path in own]
        demands = np.repeat(np.arange(len(by_demand)), [len(own) for own in by_demand])
        return cls(demands, np.array([len(path) for path in paths]), np.concatenate(paths))

    @classmethod
    def joined(cls, parts: Sequence[Paths]) -> Paths:
        return cls(
            np.concatenate([part.demands for part in parts]),
            np.concatenate([part.hops for part in parts]),
            np.concatenate([part.links for part in parts]),
        )

    def __len__(self) -> int:
        return len(self.demands)

    @cached_property
    def starts(self) -> Ints:
        """Where each path begins in `links`."""
        return np.cumsum(self.hops) - self.hops

    @cached_property
    def firsts(self) -> Ints:
        """The number of each demand's first path."""
        return np.flatnonzero(np.diff(self.demands, prepend=-1))

    def take(self, chosen: Ints) -> Paths:
        hops = self.hops[chosen]
        return Paths(self.demands[chosen], hops, self.links[ranges(self.starts[chosen], hops)])

    def lengths(self, by_link: Floats) -> Floats:
        """Return for each path the sum of its links' values."""
        return np.add.reduceat(by_link[self.links], self.starts)
