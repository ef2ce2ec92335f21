"""Which rank hosts which agent: equal shares, with few edges between ranks.

The graph is halved recursively. Each half is grown breadth first from a few seeds, and then
improved by Fiduccia and Mattheyses's passes.
"""

from __future__ import annotations

import heapq
import itertools
from collections.abc import Iterator

import networkx as nx
import numpy as np

from mpi_dopbc.arrays import Ints

Neighbours = dict[int, list[int]]

_SEEDS = 12
_SEEDED_LINKS = 40_000  # a larger graph gets fewer seeds, so that it takes no longer
_PASSES = 8
_PATIENCE = 100  # moves without a better cut before a pass gives up


def place(graph: nx.Graph, ranks: int) -> Ints:
    """Return the rank of each of the agents 0..N-1. Agent 0 is on rank 0."""
    size = len(graph)
    if ranks >= size:
        return np.arange(size)
    blocks = np.arange(size) * ranks // size
    seeds = min(_SEEDS, 1 + _SEEDED_LINKS // (1 + graph.number_of_edges()))
    neighbours = {agent: sorted(graph[agent]) for agent in range(size)}
    parts = _partition(neighbours, np.bincount(blocks).tolist(), seeds)
    hosts = np.empty(size, dtype=np.intp)
    for rank, part in enumerate(sorted(parts, key=min)):
        hosts[part] = rank
    first, second = np.array(graph.edges, dtype=np.intp).reshape(-1, 2).T
    return min(blocks, hosts, key=lambda rank: np.count_nonzero(rank[first] != rank[second]))


def _partition(neighbours: Neighbours, sizes: list[int], seeds: int) -> list[list[int]]:
    if len(sizes) == 1:
        return [list(neighbours)]
    middle = len(sizes) // 2
    starts = list(neighbours)[:: -(-len(neighbours) // seeds)]
    cuts = (_bisect(neighbours, sum(sizes[:middle]), start) for start in starts)
    inside = min(cuts, key=lambda cut: cut.crossing).inside
    parts = []
    for side, shares in [(inside, sizes[:middle]), (neighbours.keys() - inside, sizes[middle:])]:
        within = {node: [n for n in neighbours[node] if n in side] for node in sorted(side)}
        parts += _partition(within, shares, seeds)
    return parts


def _bisect(neighbours: Neighbours, size: int, start: int) -> _Cut:
    cut = _Cut(neighbours)
    for node in itertools.islice(_breadth_first(neighbours, start), size):
        cut.move(node)
    for _ in range(_PASSES):
        if not cut.improve():
            break
    return cut


def _breadth_first(neighbours: Neighbours, start: int) -> Iterator[int]:
    """Yield the nodes outward from `start`, and then those of the other components."""
    seen = set()
    for root in (start, *neighbours):
        queue = [root]
        for node in queue:
            if node not in seen:
                seen.add(node)
                queue += neighbours[node]
                yield node


class _Cut:
    """A set of nodes, and what moving each node across would add to the edges that leave it."""

    def __init__(self, neighbours: Neighbours) -> None:
        self.neighbours = neighbours
        self.inside: set[int] = set()
        self.crossing = 0
        self._cost = {node: len(others) for node, others in neighbours.items()}
        self._queue_all()

    def move(self, node: int) -> None:
        self.inside ^= {node}
        self.crossing += self._cost[node]
        self._cost[node] *= -1
        for other in self.neighbours[node]:
            side = other in self.inside
            self._cost[other] += 2 if side == (node in self.inside) else -2
            heapq.heappush(self._queues[side], (self._cost[other], other))

    def _best_on_side(self, side: bool, locked: set[int]) -> int:
        while True:
            cost, node = heapq.heappop(self._queues[side])
            if cost == self._cost[node] and (node in self.inside) == side and node not in locked:
                return node

    def improve(self) -> bool:
        """Swap the best pairs, even at a loss; keep the swaps up to the smallest cut seen."""
        self._queue_all()
        locked: set[int] = set()
        since_best: list[int] = []
        initial = least = self.crossing
        for _ in range(min(len(self.inside), len(self.neighbours) - len(self.inside))):
            for side in (True, False):
                self.move(node := self._best_on_side(side, locked))
                locked.add(node)
                since_best.append(node)
            if self.crossing < least:
                least, since_best = self.crossing, []
            elif len(since_best) >= _PATIENCE:
                break
        for node in since_best:
            self.move(node)
        return least < initial

    def _queue_all(self) -> None:
        self._queues = {
            side: sorted(
                (c, node) for node, c in self._cost.items() if (node in self.inside) == side
            )
            for side in (False, True)
        }
