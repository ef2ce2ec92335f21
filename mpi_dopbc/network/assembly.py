"""Make a `Topology` of a `Draft`: number the nodes, merge the links, and note every change."""

from __future__ import annotations

import math
from collections import Counter
from pathlib import Path

import networkx as nx
import numpy as np

from mpi_dopbc.arrays import Floats
from mpi_dopbc.files.text import quoted
from mpi_dopbc.network.attributes import LINK_ATTRIBUTES
from mpi_dopbc.network.draft import Draft, Link, is_integer
from mpi_dopbc.network.geography import FIBRE_KM_PER_SECOND, great_circle_km
from mpi_dopbc.network.merging import Values, least, merged_pairs
from mpi_dopbc.network.topology import Topology

Directions = dict[tuple[int, int], Values]  # by sender and receiver

_NOT_OF_ARCS = ("latency", "length", "toll", "distance")
_NOTES = {
    "loop": "dropped {} self loop(s)",
    "parallel": "merged {} parallel link(s): the sum of their capacities, the least of the rest",
    "partial": "{} merged link(s) have a capacity for only some of their parts",
    "mirrored": "took {} link(s) listed in both directions as one link each",
    "one-way": "{} link(s) carry traffic one way; agents talk over them both ways",
    "closed": "{} direction(s) of links are closed and carry no traffic",
}


def build_topology(draft: Draft, directed_links: list[Link] | None = None) -> Topology:
    """Return a draft's topology: a directed one, if `directed_links` says where messages go."""
    if not draft.nodes:
        raise draft.error("the graph has no nodes")
    ids = sorted(draft.nodes, key=int) if all(map(is_integer, draft.nodes)) else list(draft.nodes)
    agents = {node: agent for agent, node in enumerate(ids)}
    graph = nx.Graph()
    for node, agent in agents.items():
        point = dict(zip("xy", draft.points.get(node, ()), strict=False))
        graph.add_node(agent, id=node, label=draft.nodes[node], **point)
    arcs = nx.DiGraph()
    arcs.add_nodes_from(graph.nodes.items())

    notes = [*draft.notes, *_account_for_values(draft)]
    changes: Counter[str] = Counter()
    directions = _connect(graph, arcs, draft.links, agents, changes)
    if directed := directed_links is not None:
        directions = _follow_directions(directed_links or [], agents)
        del changes["mirrored"], changes["one-way"]
    notes += [note.format(changes[kind]) for kind, note in _NOTES.items() if changes[kind]]
    notes += _derive_latencies(graph, draft.geographic)
    if 0 < (missing := _count_without(graph, "capacity")) < len(graph.edges):
        notes.append(f"{missing} of {len(graph.edges)} links have no capacity")
    path = draft.source if isinstance(draft.source, Path) else None
    return Topology(
        name=path.name if path else str(draft.source),
        graph=graph,
        arcs=arcs,
        links=np.array(list(directions), dtype=np.intp).reshape(-1, 2),
        link_columns=_link_columns(directions, graph, directed),
        directed=directed,
        roads=tuple(
            (agents[link.source], agents[link.target], link.values)
            for link in draft.links
            if "free_flow_time" in link.values and link.source != link.target
        ),
        geographic=draft.geographic,
        ordered=draft.ordered,
        demands={(agents[s], agents[t]): amount for (s, t), amount in draft.demands.items()},
        no_through=frozenset(agents[node] for node in draft.no_through),
        notes=tuple(notes),
        path=path,
    )


def _account_for_values(draft: Draft) -> list[str]:
    """Drop the weights that no shortest path can use, and say what was left out or assumed."""
    notes = [
        f"ignored the {name} of {count} link(s): not a finite number"
        for name, count in draft.unreadable.items()
    ]
    if unused := sorted(draft.unused_keys)[:8]:
        notes.append(f"ignored the links' {', '.join(map(quoted, unused))}")
    if count := draft.unitless_latencies:
        notes.append(f"took {count} latencies without a unit as seconds; `latency_ms` marks ms")
    if any(link.values.get("weight", 0) < 0 for link in draft.links):
        notes.append("ignored the links' weights, since some are negative")
        for link in draft.links:
            link.values.pop("weight", None)
    return notes


def _connect(
    graph: nx.Graph,
    arcs: nx.DiGraph,
    links: list[Link],
    agents: dict[str, int],
    changes: Counter[str],
) -> Directions:
    """Add one edge, and at most two arcs, for each pair of linked agents.

    Return both directions of every edge. The way back along a one-way link has that link's values.
    """
    directions: Directions = {}
    for i, j, out, back in merged_pairs(links, agents, changes):
        usable = []
        for pair, values, opposite in [((i, j), out, back), ((j, i), back, out)]:
            directions[pair] = (opposite or {}) if values is None else values
            if values is not None and values.get("capacity") == 0:
                changes["closed"] += 1
            elif values is not None:
                usable.append(values)
                arcs.add_edge(*pair, **{k: v for k, v in values.items() if k not in _NOT_OF_ARCS})
        edge = least(usable)
        graph.add_edge(i, j, **{key: edge[key] for key in LINK_ATTRIBUTES if key in edge})
    return directions


def _follow_directions(links: list[Link], agents: dict[str, int]) -> Directions:
    """Return only the directions that the links take, sorted."""
    directions: Directions = {}
    for i, j, out, back in merged_pairs(links, agents, Counter()):
        directions |= {pair: v for pair, v in [((i, j), out), ((j, i), back)] if v is not None}
    return dict(sorted(directions.items()))


def _link_columns(directions: Directions, graph: nx.Graph, directed: bool) -> dict[str, Floats]:
    def column(name: str) -> Floats:
        return np.array([values.get(name, math.nan) for values in directions.values()])

    latency = np.array([graph.edges[pair].get("latency", math.nan) for pair in directions])
    if directed:  # a direction's own latency comes first, then its own length, then its edge's
        for own in (column("length") / FIBRE_KM_PER_SECOND, column("latency")):
            latency = np.where(np.isnan(own), latency, own)
    bandwidth = column("bandwidth")
    bandwidth[bandwidth == 0] = math.nan  # closed to traffic, but its agents still talk
    return {"latency": latency, "bandwidth": bandwidth, "loss": column("loss")}


def _derive_latencies(graph: nx.Graph, geographic: bool) -> list[str]:
    derived = 0
    for i, j, edge in graph.edges(data=True):
        start, end = graph.nodes[i], graph.nodes[j]
        if geographic and "length" not in edge and "x" in start and "x" in end:
            edge["length"] = great_circle_km((start["x"], start["y"]), (end["x"], end["y"]))
        if "length" in edge and "latency" not in edge:
            edge["latency"] = edge["length"] / FIBRE_KM_PER_SECOND
            derived += 1
    note = f"took the latency of {derived} link(s) from their length in km, at the speed of fibre"
    return [note] if derived else []


def _count_without(graph: nx.Graph, attribute: str) -> int:
    return sum(attribute not in edge for edge in graph.edges.values())
