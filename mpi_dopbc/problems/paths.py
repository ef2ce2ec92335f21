"""The shortest loop-free paths of demands."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import networkx as nx

from mpi_dopbc.errors import InputError
from mpi_dopbc.network.topology import Topology
from mpi_dopbc.problems.routing import Demand
from mpi_dopbc.problems.traces import Pair


def find_paths(
    topology: Topology, pairs: Sequence[Pair], count: int, notes: list[str]
) -> list[Demand]:
    """Return up to `count` paths for each pair, as numbers of the topology's one-way links."""
    weights = [weight for *_, weight in topology.arcs.edges(data="weight")]
    if None in weights:
        notes.append(f"paths: by hops, since {weights.count(None)} one-way links have no weight")
        weights = [1.0] * len(weights)
    if min(weights) < 0:
        raise InputError(f"{topology.name}: shortest paths need link weights of 0 or more")
    graph = nx.DiGraph()
    graph.add_nodes_from(topology.arcs)
    for number, ((tail, head), weight) in enumerate(zip(topology.arcs.edges, weights, strict=True)):
        # Links into a node that bars through traffic end at a twin with no way out.
        end = ~head if head in topology.no_through else head
        graph.add_edge(tail, end, number=number, weight=weight)

    demands = []
    for source, target in pairs:
        end = ~target if target in topology.no_through else target
        try:
            routes = nx.shortest_simple_paths(graph, source, end, weight="weight")
            found = [itertools.pairwise(route) for route in itertools.islice(routes, count)]
        except (nx.NetworkXNoPath, nx.NodeNotFound):
            ends = " to ".join(topology.graph.nodes[node]["label"] for node in (source, target))
            raise InputError(f"there is a demand from {ends}, but no path") from None
        demands.append(Demand(source, [[graph.edges[a]["number"] for a in path] for path in found]))
    return demands
