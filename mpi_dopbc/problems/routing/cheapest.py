"""Every demand's cheapest path at given prices of the links, from SciPy's shortest-path trees."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from mpi_dopbc.arrays import Floats, Ints, Purpose, generator
from mpi_dopbc.problems.routing.links import SearchGraph
from mpi_dopbc.problems.routing.paths import Paths

_EDGES_AT_ONCE = 2**16
_OF_PRICE, _OF_TYPICAL_PRICE = 1e-10, 1e-11  # the most that breaking ties adds to a link's price


def cheapest_paths(
    graph: SearchGraph,
    prices: Callable[[Ints], Floats],
    alike: bool,
    tick: Callable[[], None],
) -> Paths:
    """Return one path for each demand.

    Args:
        graph: The links and the demands' ends.
        prices: Gives the links' prices for the demands with these numbers, a row a demand.
        alike: Whether all demands see the same prices, so that one tree serves a whole source.
        tick: Is called between batches of trees.
    """
    groups = graph.sources if alike else np.arange(len(graph.sources))
    _, leaders, tree_of = np.unique(groups, return_index=True, return_inverse=True)
    noise = generator(0, Purpose.STRUCTURE).random(graph.links)
    batch, parts = max(1, _EDGES_AT_ONCE // max(1, len(graph.tails))), []
    for first in range(0, len(leaders), batch):
        tick()
        own = leaders[first : first + batch]
        parents = _trees(graph, graph.sources[own], _without_ties(prices(own), noise))
        demands = np.flatnonzero((first <= tree_of) & (tree_of < first + batch))
        parts.append(_trace(graph, parents, tree_of[demands] - first, demands))
    paths = Paths.joined(parts)
    return paths.take(np.argsort(paths.demands))


def _without_ties(prices: Floats, noise: Floats) -> Floats:
    """Raise each price by a fixed trifle, so that neither rounding nor SciPy settles a tie."""
    positive = prices[prices > 0]
    typical = np.median(positive) if len(positive) else 1.0
    return np.maximum(prices, 0) * (1 + _OF_PRICE * noise) + _OF_TYPICAL_PRICE * typical * noise


def _trees(graph: SearchGraph, sources: Ints, prices: Floats) -> Ints:
    """Return for each source the edge by which its tree enters each node, or -1 if none does.

    One search covers them all: it runs on a disjoint copy of the graph for each row of prices.
    """
    import scipy.sparse.csgraph

    offsets = graph.nodes * np.arange(len(sources))[:, None]
    tails, heads = ((ends + offsets).astype(np.int32) for ends in (graph.tails, graph.heads))
    size = graph.nodes * len(sources)
    entries = (graph.on_edges(prices).ravel(), (tails.ravel(), heads.ravel()))
    _, before, _ = scipy.sparse.csgraph.dijkstra(
        scipy.sparse.csr_array(entries, shape=(size, size)),
        indices=sources + offsets[:, 0],
        return_predecessors=True,
        min_only=True,
    )
    trees, edges = np.nonzero(before[heads] == tails)
    parents = np.full((len(sources), graph.nodes), -1)
    parents[trees, graph.heads[edges]] = edges
    return parents


def _trace(graph: SearchGraph, parents: Ints, trees: Ints, demands: Ints) -> Paths:
    """Walk back from the targets of all these demands at once, each in its own tree."""
    edges = parents[trees, graph.targets[demands]]
    if (edges < 0).any():
        raise graph.no_path(demands[edges.argmin()])
    steps = []
    while (edges >= 0).any():
        steps.append(edges)
        edges = np.where(edges >= 0, parents[trees, graph.tails[edges]], -1)
    walks = np.array(steps[::-1]).T
    are_links = (walks >= 0) & (walks < graph.links)
    return Paths(demands, are_links.sum(axis=1), walks[are_links])
