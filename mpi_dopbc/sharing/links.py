"""The directed links of a graph, and the part of them that one rank sees."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mpi_dopbc.arrays import Flags, Floats, Ints, Purpose, generator
from mpi_dopbc.transport.world import Buffers, Channel


@dataclass(frozen=True)
class Links:
    """Edge e of the graph is link 2e one way and 2e + 1 the other, so `link ^ 1` leads back."""

    edges: Ints  # E x 2
    weights: Floats  # W on each edge; the diagonal fills each row to 1
    rank_of: Ints  # by agent
    failure: float = 0.0
    seed: int = 0

    @property
    def senders(self) -> Ints:
        return self.edges.ravel()

    @property
    def receivers(self) -> Ints:
        return self.edges[:, ::-1].ravel()

    def agents_of(self, rank: int) -> Ints:
        return np.flatnonzero(self.rank_of == rank)

    def leaving(self, rank: int) -> Ints:
        """Return the links whose sender is on this rank, by the receiver's rank."""
        return self._between(rank, self.senders, self.receivers)

    def entering(self, rank: int) -> Ints:
        """Return the links whose receiver is on this rank, by the sender's rank."""
        return self._between(rank, self.receivers, self.senders)

    def up(self, t: int) -> Flags:
        """Return which edges work in round t. Every rank draws the same answer."""
        return generator(self.seed, Purpose.FAILURES, t).random(len(self.edges)) >= self.failure

    def rounds_up(self, rounds: int) -> Ints:
        """Return for each link the number of rounds in which it works."""
        if not self.failure:
            return np.full(len(self.senders), rounds)
        return np.repeat(sum(map(self.up, range(1, rounds + 1))), 2)

    def _between(self, rank: int, near: Ints, far: Ints) -> Ints:
        links = np.flatnonzero(self.rank_of[near] == rank)
        return links[np.argsort(self.rank_of[far[links]], kind="stable")]


class Neighbourhood:
    """The agents of one rank, as rows, and their links, as ports.

    Out-port p sends on link `leaving[p]`, and in-port p receives on link `entering[p]`. The ports
    to one peer rank lie together, in the same order at both ends.
    """

    def __init__(
        self, links: Links, rank: int, open_channel: Callable[[Buffers, Buffers], Channel]
    ):
        self.links, self.rank, self.open_channel = links, rank, open_channel
        self.agents = links.agents_of(rank)
        self.leaving, self.entering = links.leaving(rank), links.entering(rank)
        self.out_rows = np.searchsorted(self.agents, links.senders[self.leaving])
        self.in_rows = np.searchsorted(self.agents, links.receivers[self.entering])
        self.in_weights = links.weights[self.entering // 2]
        order = np.argsort(self.leaving)
        self.back = order[np.searchsorted(self.leaving[order], self.entering ^ 1)]  # by in-port
        peers, firsts, counts = np.unique(
            links.rank_of[links.receivers[self.leaving]], return_index=True, return_counts=True
        )
        self.ports = {  # by peer rank, this one included
            int(peer): slice(first, first + count)
            for peer, first, count in zip(peers, firsts, counts, strict=True)
        }
        self.peers = [peer for peer in self.ports if peer != rank]
