"""The facts about a graph and its W that `topology --json` and a run's summary give."""

from __future__ import annotations

from typing import Any

import networkx as nx
import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from mpi_dopbc.network.load import component_sizes
from mpi_dopbc.network.topology import Topology
from mpi_dopbc.network.weights import Weights


def describe(topology: Topology, weights: Weights) -> dict[str, Any]:
    graph = topology.graph
    sizes = component_sizes(graph)
    degrees = [degree for _, degree in graph.degree]
    return {
        "name": topology.name,
        "nodes": topology.size,
        "edges": graph.number_of_edges(),
        "components": len(sizes),
        "component_sizes": sizes,
        "degree": {"min": min(degrees), "mean": sum(degrees) / len(degrees), "max": max(degrees)},
        "diameter": _diameter(graph) if len(sizes) == 1 else None,
        "weights": weights.rule,
        "sigma": weights.sigma,
        "smallest_eigenvalue": weights.smallest_eigenvalue,
        "assumption_2": list(weights.failures),
        "notes": list(topology.notes),
    }


def _diameter(graph: nx.Graph) -> int:
    """Search from the nodes farthest from a centre first, until no two others can be farther."""
    if all(degree == 2 for _, degree in graph.degree):  # a ring, which is this search's worst case
        return len(graph) // 2
    links = nx.to_scipy_sparse_array(graph, weight=None, dtype=float)
    links.indices, links.indptr = links.indices.astype(np.int32), links.indptr.astype(np.int32)
    path = _longest_path_from(links, _longest_path_from(links, 0)[0])
    depths = csgraph.dijkstra(links, indices=path[len(path) // 2], unweighted=True)
    diameter = len(path) - 1
    for node in np.argsort(-depths):
        if diameter >= 2 * depths[node]:
            break
        diameter = max(diameter, len(_longest_path_from(links, node)) - 1)
    return diameter


def _longest_path_from(links: sparse.csr_array, start: int) -> list[int]:
    """Return a shortest path back to `start` from the node that is farthest from it."""
    order, parents = csgraph.breadth_first_order(links, start)
    path, parent_of = [int(order[-1])], memoryview(parents)
    while path[-1] != start:
        path.append(parent_of[path[-1]])
    return path


def mean_hops(graph: nx.Graph) -> float:
    """Return the mean distance between two agents of a connected graph, from at most 64 of them."""
    sources = range(0, len(graph), (len(graph) + 63) // 64)
    total = sum(sum(nx.single_source_shortest_path_length(graph, s).values()) for s in sources)
    return total / (len(sources) * (len(graph) - 1)) if total else 1.0
