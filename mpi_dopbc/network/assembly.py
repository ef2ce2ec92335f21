"""Make a `Topology` of a `Draft`: number the nodes, merge parallel links, and note every change.

A graph that changes, which is a contact trace or a list of graphs used in turn, is assembled as the
union of all its links. A `PeriodicGraph` then says in which rounds each of them works.
"""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path

import networkx as nx
import numpy as np

from mpi_dopbc.arrays import Floats, Ints
from mpi_dopbc.errors import InputError
from mpi_dopbc.files.text import quoted
from mpi_dopbc.network.draft import (
    ADDED_UP,
    LINK_ATTRIBUTES,
    Draft,
    Link,
    Point,
    from_networkx,
    is_integer,
)
from mpi_dopbc.network.periodic import PeriodicGraph
from mpi_dopbc.network.topology import Topology

Values = dict[str, float]  # a link's attributes, by name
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

_MAX_PERIOD = 10**12
_EARTH_RADIUS_KM = 6371.0
_FIBRE_KM_PER_SECOND = 200_000.0


def build_topology(draft: Draft, message_links: list[Link] | None = None) -> Topology:
    """Return a draft's topology: a directed one, if `message_links` says where messages go."""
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
    if directed := message_links is not None:
        directions = _follow_directions(message_links or [], agents)
        del changes["mirrored"], changes["one-way"]
    notes += [note.format(changes[kind]) for kind, note in _NOTES.items() if changes[kind]]
    notes += _derive_latencies(graph, draft.geographic)
    missing = sum("capacity" not in edge for edge in graph.edges.values())
    if 0 < missing < len(graph.edges):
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


def directed_links(draft: Draft) -> list[Link]:
    """Return the draft's links, with `one_way` set wherever messages go from source to target only.

    Each contact goes the way in which it is written, and so does each link of a plain table.
    """
    if draft.contacts:
        values = {
            (link.target, link.source): link.values for link in draft.links if not link.one_way
        }
        values |= {(link.source, link.target): link.values for link in draft.links}
        pairs = dict.fromkeys(contact.pair for contact in draft.contacts)
        return [Link(*pair, True, values[pair]) for pair in pairs if pair in values]
    if draft.unmarked:
        return [link._replace(one_way=True) for link in draft.links]
    return draft.links


def draft_of_graphs(graphs: Sequence[nx.Graph], source: str) -> Draft:
    """Return the draft of all the graphs' nodes and links. An attribute keeps its first value."""
    if not graphs:
        raise InputError("a list of graphs needs at least one NetworkX graph")
    for index, graph in enumerate(graphs):
        if not isinstance(graph, nx.Graph):
            raise InputError(
                f"a list of graphs holds only NetworkX graphs, but item {index} is {type(graph)}"
            )
    directed = any(graph.is_directed() for graph in graphs)
    union = nx.MultiDiGraph() if directed else nx.MultiGraph()
    for graph in graphs:
        union.add_nodes_from(graph)
    for graph in reversed(graphs):  # so that earlier values overwrite later ones
        union.add_nodes_from(graph.nodes.items())
        edges = (graph.to_directed(as_view=True) if directed else graph).edges
        # A link that comes back in a later round has the same key, and so is no parallel link.
        union.add_edges_from(
            (*edge[:2], edge[2] if graph.is_multigraph() else 0, values)
            for edge, values in edges.items()
        )
    return from_networkx(union, source)


def periodic_from_graphs(graphs: Sequence[nx.Graph], topology: Topology) -> PeriodicGraph:
    """Return the pattern in which round t has the links of graph (t - 1) mod their number."""
    rounds, pairs = [], []
    for number, graph in enumerate(graphs, 1):
        edges = graph.to_directed(as_view=True).edges()
        pairs += [(str(start), str(end)) for start, end in edges]
        rounds += [number] * len(edges)
    firsts = np.array(rounds, dtype=np.intp)
    return _periodic(len(graphs), firsts, firsts, pairs, topology)


def periodic_from_contacts(draft: Draft, round_seconds: float, topology: Topology) -> PeriodicGraph:
    """Return the rounds in which a trace's links work. Round 1 starts at the first contact."""
    starts, ends = np.array([(contact.start, contact.end) for contact in draft.contacts]).T
    times = np.concatenate([starts, ends[np.isfinite(ends)]])
    span = float(np.ptp(times))
    if span >= _MAX_PERIOD * round_seconds:
        raise draft.error(
            f"--round-seconds {round_seconds:g} cuts the trace's {span:g} s into more than "
            f"{_MAX_PERIOD:,} rounds"
        )
    # A contact at the very start of a round must not be rounded into the one before: 0.3 / 0.1 < 3.
    rounding = min(4 * float(np.spacing(np.abs(times).max())), round_seconds / 100)
    firsts = 1 + np.floor((starts - times.min() + rounding) / round_seconds)
    lasts = np.maximum(firsts, np.ceil((ends - times.min() - rounding) / round_seconds))
    period = int(np.where(np.isfinite(lasts), lasts, firsts).max())
    firsts, lasts = firsts.astype(np.intp), lasts.clip(max=period).astype(np.intp)
    return _periodic(period, firsts, lasts, [contact.pair for contact in draft.contacts], topology)


def _periodic(
    period: int, firsts: Ints, lasts: Ints, pairs: list[tuple[str, str]], topology: Topology
) -> PeriodicGraph:
    """Let `pairs[k]` talk in rounds `firsts[k]` to `lasts[k]`, if a link joins the two."""
    ids = dict(topology.graph.nodes(data="id"))
    row_of = {(ids[i], ids[j]): row for row, (i, j) in enumerate(topology.links.tolist())}
    links = np.array([row_of.get(pair, -1) for pair in pairs], dtype=np.intp)
    firsts, lasts, links = (part[links >= 0] for part in (firsts, lasts, links))
    if not topology.directed:  # the two directions of an edge are rows 2e and 2e + 1
        firsts, lasts = np.tile(firsts, 2), np.tile(lasts, 2)
        links = np.concatenate([links, links ^ 1])
    return PeriodicGraph.of_spans(period, firsts, lasts, links)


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
    for i, j, out, back in _merged_pairs(links, agents, changes):
        usable = []
        for pair, values, opposite in [((i, j), out, back), ((j, i), back, out)]:
            directions[pair] = (opposite or {}) if values is None else values
            if values is not None and values.get("capacity") == 0:
                changes["closed"] += 1
            elif values is not None:
                usable.append(values)
                arcs.add_edge(*pair, **{k: v for k, v in values.items() if k not in _NOT_OF_ARCS})
        edge = _least(usable)
        graph.add_edge(i, j, **{key: edge[key] for key in LINK_ATTRIBUTES if key in edge})
    return directions


def _follow_directions(links: list[Link], agents: dict[str, int]) -> Directions:
    """Return only the directions that the links take, sorted."""
    directions: Directions = {}
    for i, j, out, back in _merged_pairs(links, agents, Counter()):
        directions |= {pair: v for pair, v in [((i, j), out), ((j, i), back)] if v is not None}
    return dict(sorted(directions.items()))


def _merged_pairs(
    links: list[Link], agents: dict[str, int], changes: Counter[str]
) -> Iterator[tuple[int, int, Values | None, Values | None]]:
    """Yield each pair of linked agents i < j in order, with the values from i to j and back.

    A direction that no link takes has None. `changes` counts what was merged or dropped.
    """
    bundles = defaultdict(list)
    for link in links:
        i, j = sorted((agents[link.source], agents[link.target]))
        if i == j:
            changes["loop"] += 1
        else:
            bundles[i, j].append(link)
    for (i, j), bundle in sorted(bundles.items()):
        out = [link for link in bundle if agents[link.source] == i]
        back = [link for link in bundle if agents[link.source] == j]
        yield i, j, *_both_directions(bundle, out, back, changes)


def _both_directions(
    bundle: list[Link], out: list[Link], back: list[Link], changes: Counter[str]
) -> tuple[Values | None, Values | None]:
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
    for key in merged.keys() & ADDED_UP:
        merged[key] = sum(link.values.get(key, 0.0) for link in parallel)
    return merged


def _least(options: list[Values]) -> Values:
    """Return the least value that any of the options has under each key."""
    smallest: Values = {}
    for values in options:
        for key, value in values.items():
            smallest[key] = min(value, smallest.get(key, value))
    return smallest


def _link_columns(directions: Directions, graph: nx.Graph, directed: bool) -> dict[str, Floats]:
    def column(name: str) -> Floats:
        return np.array([values.get(name, math.nan) for values in directions.values()])

    latency = np.array([graph.edges[pair].get("latency", math.nan) for pair in directions])
    if directed:  # a direction's own latency comes first, then its own length, then its edge's
        for own in (column("length") / _FIBRE_KM_PER_SECOND, column("latency")):
            latency = np.where(np.isnan(own), latency, own)
    bandwidth = column("bandwidth")
    bandwidth[bandwidth == 0] = math.nan  # closed to traffic, but its agents still talk
    return {"latency": latency, "bandwidth": bandwidth, "loss": column("loss")}


def _derive_latencies(graph: nx.Graph, geographic: bool) -> list[str]:
    derived = 0
    for i, j, edge in graph.edges(data=True):
        start, end = graph.nodes[i], graph.nodes[j]
        if geographic and "length" not in edge and "x" in start and "x" in end:
            edge["length"] = _great_circle_km((start["x"], start["y"]), (end["x"], end["y"]))
        if "length" in edge and "latency" not in edge:
            edge["latency"] = edge["length"] / _FIBRE_KM_PER_SECOND
            derived += 1
    note = f"took the latency of {derived} link(s) from their length in km, at the speed of fibre"
    return [note] if derived else []


def _great_circle_km(start: Point, end: Point) -> float:
    lon1, lat1, lon2, lat2 = map(math.radians, (*start, *end))
    haversine = math.sin((lat2 - lat1) / 2) ** 2
    haversine += math.cos(lat1) * math.cos(lat2) * math.sin((lon2 - lon1) / 2) ** 2
    return 2 * _EARTH_RADIUS_KM * math.asin(min(1.0, math.sqrt(haversine)))
