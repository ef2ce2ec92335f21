"""The one-way links that traffic may use, and the directed graph in which paths are sought."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence

import networkx as nx
import numpy as np

from mpi_dopbc.arrays import Floats, Ints
from mpi_dopbc.errors import InputError
from mpi_dopbc.network.topology import Topology

Pair = tuple[int, int]
Link = tuple[int, int, dict[str, float]]  # its tail, its head and its values


def merged_links(topology: Topology) -> list[Link]:
    """Return the topology's one-way links, in which parallel ones are merged."""
    return list(topology.arcs.edges(data=True))


def separate_roads(topology: Topology) -> list[Link]:
    """Return the open roads in the order of `merged_links`, with parallel ones side by side."""
    between = defaultdict(list)
    for road in topology.roads:
        if road[2].get("capacity") != 0:
            between[road[:2]].append(road)
    return [road for ends in topology.arcs.edges for road in between[ends]]


def link_values(links: Sequence[Link], name: str) -> Floats:
    """Return a value of every link, with 0 where a link has none."""
    return np.array([values.get(name, 0.0) for *_, values in links], dtype=float)


def link_weights(topology: Topology, links: Sequence[Link], notes: list[str]) -> Floats:
    """Return the weights by which a path is called short."""
    if missing := sum("weight" not in values for *_, values in links):
        notes.append(f"paths: by hops, since {missing} one-way links have no weight")
        return np.ones(len(links))
    weights = link_values(links, "weight")
    if (weights < 0).any():
        raise InputError(f"{topology.name}: shortest paths need link weights of 0 or more")
    return weights


def road_charges(topology: Topology, roads: Sequence[Link], factors: Mapping[str, float]) -> Floats:
    """Return what a traveller pays on each road besides time: these values times their factors."""
    charges = np.zeros(len(roads))
    for name, factor in factors.items():
        if not factor:
            continue
        amounts = link_values(roads, name)
        for road in np.flatnonzero(~np.isfinite(amounts) | (amounts < 0)).tolist():
            ends = " to ".join(topology.graph.nodes[node]["label"] for node in roads[road][:2])
            raise InputError(
                f"{topology.name}: the {name} of the road from {ends} must be a number, 0 or more"
            )
        charges += factor * amounts
    return charges


class SearchGraph:
    """A simple directed graph whose paths are the routes that demands may take.

    It has the topology's nodes and two more kinds. Links into a node that bars through traffic end
    at a twin of that node, which has no way out. A road that runs parallel to an earlier one ends
    at a node of its own, from which an edge that costs nothing leads on.

    Attributes:
        tails, heads: The ends of each edge. Edge i is link i, and the free edges come last.
        links: How many of the edges are links.
        sources, targets: The nodes at which each demand begins and ends.
    """

    def __init__(self, topology: Topology, links: Sequence[Link], pairs: Sequence[Pair]) -> None:
        self._topology, self._pairs = topology, pairs
        twins = {node: topology.size + i for i, node in enumerate(sorted(topology.no_through))}
        self.nodes, self.links = topology.size + len(twins), len(links)
        edges: dict[Pair, None] = {}
        free_edges = []
        for tail, head, _ in links:
            end = twins.get(head, head)
            if (tail, end) in edges:
                free_edges.append((self.nodes, end))
                end, self.nodes = self.nodes, self.nodes + 1
            edges[tail, end] = None
        self.tails, self.heads = np.array([*edges, *free_edges], dtype=np.intp).reshape(-1, 2).T
        self.sources: Ints = np.array([source for source, _ in pairs])
        self.targets: Ints = np.array([twins.get(target, target) for _, target in pairs])

    def on_edges(self, by_link: Floats) -> Floats:
        """Extend the links' values, which are along the last axis, with 0 for each free edge."""
        zeros = np.zeros((*by_link.shape[:-1], len(self.tails) - self.links))
        return np.concatenate([by_link, zeros], axis=-1)

    def no_path(self, demand: int) -> InputError:
        """Return the error for a demand that has no path. It names a closed road in the way."""
        topology, (source, target) = self._topology, self._pairs[demand]
        label = topology.graph.nodes(data="label")
        message = f"there is a demand from {label[source]} to {label[target]}, but no path"
        every_road = nx.empty_graph([source, target], nx.DiGraph)
        for tail, head, values in topology.roads:
            if tail == source or tail not in topology.no_through:
                closed = not topology.arcs.has_edge(tail, head)
                every_road.add_edge(tail, head, closed=int(closed), time=values["free_flow_time"])
        if nx.has_path(every_road, source, target):
            route = nx.shortest_path(every_road, source, target, weight="closed")
            for tail, head in nx.utils.pairwise(route):
                if (road := every_road.edges[tail, head])["closed"]:
                    cause = "an infinite travel time" if math.isinf(road["time"]) else "capacity 0"
                    return InputError(
                        f"{message}: the road from {label[tail]} to {label[head]} has {cause}"
                    )
        return InputError(message)
