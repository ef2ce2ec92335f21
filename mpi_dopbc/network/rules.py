"""The rules that make W from the agents' degrees, and weights that change from round to round.

Every rank may need to apply a rule, so this module uses no library but NumPy.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from mpi_dopbc.arrays import Floats, Ints

# A link's weight, from the in-degrees of its sender and its receiver, and the largest in the graph.
DEGREE_RULES: dict[str, Callable[[Ints, Ints, Ints], Floats]] = {
    "lazy-metropolis": lambda sender, receiver, most: 1 / (1 + np.maximum(sender, receiver)) / 2,
    "metropolis": lambda sender, receiver, most: 1 / (1 + np.maximum(sender, receiver)),
    "max-degree": lambda sender, receiver, most: 1 / (1 + most),
    "lazy-in-degree": lambda sender, receiver, most: 1 / (2 * (1 + receiver)),
    "in-degree": lambda sender, receiver, most: 1 / (1 + receiver),
    "max-in-degree": lambda sender, receiver, most: 1 / (1 + most),
}


class RoundWeights(Protocol):
    """A W for each round."""

    @property
    def period(self) -> int:
        """The rounds after which it repeats, if the same links work."""

    def of(self, rounds: Ints, links: Ints) -> Floats:
        """Return the weight of `links[k]` in `rounds[k]`. They must be all that work in those."""


@dataclass(frozen=True, eq=False)
class RuleByRound:
    """One of the `DEGREE_RULES`, applied to each round's own graph."""

    rule: str
    ends: Ints  # a row a link: its sender and its receiver
    period: int = 1

    def of(self, rounds: Ints, links: Ints) -> Floats:
        rounds = np.unique(rounds, return_inverse=True)[1]
        agents_in_rounds = rounds[:, None] << 32 | self.ends[links]
        nodes, places = np.unique(agents_in_rounds.ravel(), return_inverse=True)
        senders, receivers = places.reshape(-1, 2).T
        degrees, most = np.bincount(receivers, minlength=len(nodes)), np.zeros_like(rounds)
        np.maximum.at(most, nodes >> 32, degrees)
        return DEGREE_RULES[self.rule](degrees[senders], degrees[receivers], most[rounds])


@dataclass(frozen=True, eq=False)
class ListedWeights:
    """The user's matrices, taken in turn."""

    on_links: Floats  # a row for each matrix
    period: int

    def of(self, rounds: Ints, links: Ints) -> Floats:
        return self.on_links[(rounds - 1) % self.period, links]
