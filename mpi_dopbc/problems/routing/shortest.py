"""`paths=K`: the K shortest loop-free paths of every demand, by Yen's algorithm.

Which of several equally short paths is taken follows from NetworkX's search and from the order of
the edges. Stopped runs depend on that choice, so a quicker search cannot take this one's place.
"""

from __future__ import annotations

import itertools
import logging
from typing import Any

import networkx as nx

from mpi_dopbc.arrays import Floats
from mpi_dopbc.problems.routing.links import SearchGraph
from mpi_dopbc.problems.routing.paths import Paths
from mpi_dopbc.progress import Progress

log = logging.getLogger(__name__)

# Work is counted in visits to an edge, of which a search makes about a million a second.
_VISITS_BETWEEN_UPDATES, _VISITS_TO_JUDGE_BY, _SLOW_VISITS = 10_000, 200_000, 20_000_000


def shortest_paths(graph: SearchGraph, weights: Floats, count: int) -> Paths:
    """Return up to `count` paths for each demand, the shortest first."""
    digraph = nx.empty_graph(graph.nodes, nx.DiGraph)
    edges = zip(graph.tails.tolist(), graph.heads.tolist(), strict=True)
    for number, (ends, weight) in enumerate(zip(edges, graph.on_edges(weights), strict=True)):
        digraph.add_edge(*ends, number=number, weight=float(weight))

    search = _WatchedSearch(len(graph.sources), count)
    for demand, ends in enumerate(zip(graph.sources.tolist(), graph.targets.tolist(), strict=True)):
        routes = nx.shortest_simple_paths(digraph, *ends, weight=search.weight)
        paths = []
        try:
            for route in itertools.islice(routes, count):
                numbers = (digraph.edges[edge]["number"] for edge in itertools.pairwise(route))
                paths.append([number for number in numbers if number < graph.links])
        except nx.NetworkXNoPath:
            raise graph.no_path(demand) from None
        search.found.append(paths)
    return Paths.from_lists(search.found)


class _WatchedSearch:
    """Shows progress from inside the search, where one path of a large graph can take seconds."""

    def __init__(self, demands: int, count: int) -> None:
        self.found: list[list[list[int]]] = []
        self._demands, self._count, self._visits = demands, count, 0
        self._may_warn = count > 1  # `auto` is no quicker than a single path
        self._progress = Progress("finding the shortest paths: demand", demands)

    def weight(self, tail: int, head: int, edge: dict[str, Any]) -> float:
        self._visits += 1
        if not self._visits % _VISITS_BETWEEN_UPDATES:
            self._warn_if_slow()
            self._progress.update(len(self.found))
        return edge["weight"]

    def _warn_if_slow(self) -> None:
        expected = self._visits * self._demands / (len(self.found) + 1)
        if self._may_warn and self._visits >= _VISITS_TO_JUDGE_BY and expected > _SLOW_VISITS:
            self._may_warn = False
            log.warning(
                "finding the %d shortest paths of each of %s demands will be slow on this network; "
                "--param paths=auto is far quicker, and finds the paths that traffic needs",
                self._count,
                f"{self._demands:,}",
            )
