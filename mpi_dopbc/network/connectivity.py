"""Which agents can reach which, and in how many hops or rounds.

A *component* is a maximal set of agents that can all reach each other: on a directed graph, a
strongly connected one. Distances are in hops, along the directions of all links that ever work.
*Flooding* passes information on by one hop a round, along the links that work in that round.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace

import networkx as nx
import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from mpi_dopbc.arrays import Ints
from mpi_dopbc.files.text import quoted
from mpi_dopbc.network.draft import Draft, Link
from mpi_dopbc.network.periodic import PeriodicGraph
from mpi_dopbc.network.topology import MISREAD, Topology
from mpi_dopbc.wording import counted, first_few

_SAMPLED_SENDERS = 64

_BITS = 2**30  # the most of the table of who has heard from whom that is held at a time
_NAMED = 3  # agents that a warning names


def components(topology: Topology) -> list[Ints]:
    """Return the agents of each component: the largest first, and equals by their first agent."""
    _, labels = csgraph.connected_components(topology.adjacency, connection="strong")
    members = np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])
    return sorted(members, key=lambda agents: (-len(agents), agents[0]))


def why_disconnected(topology: Topology) -> str | None:
    """Return the message that refuses a graph of several components, or None if it has one."""
    parts = components(topology)
    if len(parts) == 1:
        return None
    shown = first_few([len(part) for part in parts], 12)
    smallest = min(parts, key=len)  # where a stray header or a mistyped name shows
    names = ", ".join(quoted(topology.label(agent)) for agent in smallest[:3])
    fault = "not strongly connected" if topology.directed else "disconnected"
    doubts = [note for note in topology.notes if note.startswith(MISREAD)]
    advice = doubts[0] if doubts else "--largest-component keeps the largest"
    message = (
        f"the graph is {fault}: its {len(parts)} components have {shown} nodes; "
        f"{advice}. The smallest holds {names}"
    )
    if topology.directed and nx.is_connected(topology.graph):
        message += ". Without --directed, agents talk both ways and the graph is connected"
    return message


def keep_largest_component(draft: Draft, message_links: list[Link] | None = None) -> Draft:
    """Return the draft of the largest component; of equals, the one listed first."""
    graph = nx.empty_graph(draft.nodes, create_using=nx.DiGraph)
    for source, target, one_way, _ in message_links or draft.links:
        graph.add_edge(source, target)
        if not (one_way and message_links):
            graph.add_edge(target, source)
    place = {node: index for index, node in enumerate(draft.nodes)}
    kept: set[str] = min(
        nx.strongly_connected_components(graph),
        key=lambda nodes: (-len(nodes), min(place[node] for node in nodes)),
        default=set(),
    )
    if len(kept) == len(graph):
        return draft
    demands = {pair: amount for pair, amount in draft.demands.items() if kept.issuperset(pair)}
    kind = "strongly connected component" if message_links else "component"
    note = f"kept the largest {kind}: {len(kept)} of {len(graph)} nodes"
    note += f", {len(demands)} of {len(draft.demands)} demands" if draft.demands else ""
    return replace(
        draft,
        nodes={node: label for node, label in draft.nodes.items() if node in kept},
        links=[link for link in draft.links if kept.issuperset(link[:2])],
        contacts=[contact for contact in draft.contacts if kept.issuperset(contact.pair)],
        demands=demands,
        no_through=draft.no_through & kept,
        notes=[*draft.notes, note],
    )


def mean_hop_count(topology: Topology) -> float:
    """Return the mean distance between two agents of a connected graph, from at most 64 of them."""
    senders = np.arange(0, topology.size, -(-topology.size // _SAMPLED_SENDERS))
    hops = csgraph.dijkstra(topology.adjacency, indices=senders, unweighted=True)
    total = float(hops[np.isfinite(hops)].sum())
    return total / (len(senders) * (topology.size - 1)) if total else 1.0


def longest_route(topology: Topology) -> list[int]:
    """Return the agents on a longest shortest path of a connected graph: its hops are the diameter.

    Searches start from the agents farthest from a centre, and stop once no two others can be
    farther apart, even by way of that centre, than the best pair so far.
    """
    forward = topology.adjacency
    backward = sparse.csr_array(forward.T) if topology.directed else forward
    route = _route_from(forward, 0)
    is_ring = (np.diff(forward.indptr) == (1 if topology.directed else 2)).all()
    if is_ring or is_circulant(forward):  # all agents are alike, which is the search's worst case
        return route
    route = max(route, _route_from(backward, route[-1])[::-1], key=len)
    centre = route[len(route) // 2]
    sides = [backward, forward] if topology.directed else [backward]
    depths = np.array([csgraph.dijkstra(side, indices=centre, unweighted=True) for side in sides])
    for place in np.argsort(-depths, axis=None):
        is_receiver, agent = divmod(int(place), topology.size)
        if len(route) - 1 >= 2 * depths[is_receiver, agent]:
            break
        found = _route_from(backward, agent)[::-1] if is_receiver else _route_from(forward, agent)
        route = max(route, found, key=len)
    return route


def is_circulant(matrix: sparse.csr_array) -> bool:
    """Whether each row is the one above it, moved one place to the right."""
    following = np.roll(np.arange(matrix.shape[0]), -1)
    return bool(abs(matrix[following][:, following] - matrix).max() < 1e-15)


def _route_from(links: sparse.csr_array, start: int) -> list[int]:
    """Return a shortest path from `start` to the agent that is farthest from it."""
    order, parents = csgraph.breadth_first_order(links, start)
    path, parent_of = [int(order[-1])], memoryview(parents)
    while path[-1] != start:
        path.append(parent_of[path[-1]])
    return path[::-1]


def flooding_rounds(topology: Topology) -> int | None:
    """Return the rounds that flooding needs to reach all agents from all, or None if it cannot.

    On a fixed graph that is the diameter.
    """
    if len(components(topology)) > 1:
        return None
    if topology.periodic is None:
        return len(longest_route(topology)) - 1
    return max(last for last, _ in _flood(topology, topology.periodic, math.inf))


def unreached(topology: Topology, rounds: int) -> list[str]:
    """Return a warning if a run on this connected graph ends before all have heard from all.

    A fixed undirected graph gets none, since there sigma tells whether a run is too short.
    """
    missed: dict[int, int] = {}
    if topology.periodic is not None:
        for _, part in _flood(topology, topology.periodic, rounds):
            missed = part | missed
    elif topology.directed and rounds < topology.size - 1:
        route = longest_route(topology)
        missed = {route[-1]: route[0]} if len(route) - 1 > rounds else {}
    if not missed:
        return []
    examples = ", ".join(
        f"{quoted(topology.label(agent))} never hears from {quoted(topology.label(missed[agent]))}"
        for agent in sorted(missed)[:_NAMED]
    )
    if len(missed) > _NAMED:
        examples += f", and {counted(len(missed) - _NAMED, 'more agent')} will not hear from all"
    return [
        f"not all agents hear from all within {counted(rounds, 'round')}: {examples}. "
        f"That takes {flooding_rounds(topology):,} rounds"
    ]


def _flood(
    topology: Topology, periodic: PeriodicGraph, horizon: float
) -> Iterator[tuple[int, dict[int, int]]]:
    """Flood from one group of agents after another, until all are reached or the horizon is.

    Yield for each group the last round that was needed, and for each agent that has not heard from
    the whole group, one member that it is missing. Sets of agents are the bits of integers.
    """
    size = topology.size
    numbers, starts = np.unique(periodic.pairs[:, 0], return_index=True)
    ends = np.split(topology.links[periodic.pairs[:, 1]], starts[1:])
    busy = [(t, *links.T.tolist()) for t, links in zip(numbers.tolist(), ends, strict=False)]
    for first in range(0, size, width := max(1, _BITS // size)):
        group = range(first, min(first + width, size))
        everyone = (1 << len(group)) - 1
        heard = [1 << (agent - first) if agent in group else 0 for agent in range(size)]
        waiting, last = {agent for agent in range(size) if heard[agent] != everyone}, 0
        for index, (t, senders, receivers) in enumerate(itertools.cycle(busy)):
            now = index // len(busy) * periodic.period + t
            if not waiting or now > horizon:
                break
            last = now
            for receiver, origins in zip(receivers, [heard[s] for s in senders], strict=True):
                if receiver in waiting:
                    heard[receiver] |= origins
                    if heard[receiver] == everyone:
                        waiting.remove(receiver)
        yield last, {agent: first + (everyone ^ heard[agent]).bit_length() - 1 for agent in waiting}
