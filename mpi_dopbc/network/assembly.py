"""Make a `Topology` of a `Draft`: number the nodes, merge the links, and note every change."""

from __future__ import annotations

from collections import Counter, defaultdict
from dataclasses import replace
from pathlib import Path

import networkx as nx

from mpi_dopbc.files.text import quoted
from mpi_dopbc.network.attributes import LINK_ATTRIBUTES
from mpi_dopbc.network.draft import Draft, Link, is_integer
from mpi_dopbc.network.geography import FIBRE_KM_PER_SECOND, great_circle_km
from mpi_dopbc.network.topology import Topology

Values = dict[str, float]

_NOT_OF_ARCS = ("latency", "length")
_NOTES = {
    "loop": "dropped {} self loop(s)",
    "parallel": "merged {} parallel link(s): the sum of their capacities, the least of the rest",
    "partial": "{} merged link(s) have a capacity for only some of their parts",
    "mirrored": "took {} link(s) listed in both directions as one link each",
    "one-way": "{} link(s) carry traffic one way; agents talk over them both ways",
    "closed": "{} direction(s) of links have capacity 0 and carry no traffic",
}


def build_topology(draft: Draft, name: str, path: Path | None = None) -> Topology:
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
    notes += _connect(graph, arcs, draft.links, agents)
    notes += _derive_latencies(graph, draft.geographic)
    if 0 < (missing := _count_without(graph, "capacity")) < len(graph.edges):
        notes.append(f"{missing} of {len(graph.edges)} links have no capacity")
    return Topology(
        name=name,
        graph=graph,
        arcs=arcs,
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


def keep_largest_component(draft: Draft) -> Draft:
    """Return the draft of the largest component; of equals, the one listed first."""
    graph = nx.empty_graph(draft.nodes)
    graph.add_edges_from(link[:2] for link in draft.links)
    kept: set[str] = max(nx.connected_components(graph), key=len, default=set())
    if len(kept) == len(graph):
        return draft
    demands = {pair: amount for pair, amount in draft.demands.items() if kept.issuperset(pair)}
    note = f"kept the largest component: {len(kept)} of {len(graph)} nodes"
    note += f", {len(demands)} of {len(draft.demands)} demands" if draft.demands else ""
    return replace(
        draft,
        nodes={node: label for node, label in draft.nodes.items() if node in kept},
        links=[link for link in draft.links if link.source in kept],
        demands=demands,
        no_through=draft.no_through & kept,
        notes=[*draft.notes, note],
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
    graph: nx.Graph, arcs: nx.DiGraph, links: list[Link], agents: dict[str, int]
) -> list[str]:
    """Add one edge, and at most two arcs, for each pair of linked agents."""
    changes: Counter[str] = Counter()
    bundles = defaultdict(list)
    for link in links:
        i, j = sorted((agents[link.source], agents[link.target]))
        if i == j:
            changes["loop"] += 1
        else:
            bundles[i, j].append(link)
    for i, j in sorted(bundles):
        directions = _directions(bundles[i, j], graph.nodes[i]["id"], changes)
        usable = []
        for pair, values in zip([(i, j), (j, i)], directions, strict=True):
            if values is not None and values.get("capacity") == 0:
                changes["closed"] += 1
            elif values is not None:
                usable.append(values)
                arcs.add_edge(*pair, **{k: v for k, v in values.items() if k not in _NOT_OF_ARCS})
        edge = _least(usable)
        graph.add_edge(i, j, **{key: edge[key] for key in LINK_ATTRIBUTES if key in edge})
    return [note.format(changes[kind]) for kind, note in _NOTES.items() if changes[kind]]


def _directions(
    bundle: list[Link], start: str, changes: Counter[str]
) -> tuple[Values | None, Values | None]:
    """Return what the links between two nodes offer from `start`, and back; None if no way."""
    out = [link for link in bundle if link.source == start]
    back = [link for link in bundle if link.source != start]
    if any(link.one_way for link in bundle):
        out, back = (
            out + [link for link in back if not link.one_way],
            back + [link for link in out if not link.one_way],
        )
        changes["mirrored" if out and back else "one-way"] += 1
    elif len(out) == len(back):
        changes["mirrored"] += 1
    else:
        out = back = bundle
    changes["parallel"] += max(len(out), len(back)) - 1
    changes["partial"] += len({"capacity" in link.values for link in out}) > 1
    return _merge(out), _merge(back)


def _merge(parallel: list[Link]) -> Values | None:
    if len(parallel) <= 1:
        return parallel[0].values if parallel else None
    merged = _least([link.values for link in parallel])
    if "capacity" in merged:
        merged["capacity"] = sum(link.values.get("capacity", 0.0) for link in parallel)
    return merged


def _least(options: list[Values]) -> Values:
    least: Values = {}
    for values in options:
        for key, value in values.items():
            least[key] = min(value, least.get(key, value))
    return least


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
