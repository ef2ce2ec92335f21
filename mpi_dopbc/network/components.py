"""The parts into which a graph falls, in each of which every agent can reach every other.

On a directed graph these are the strongly connected components.
"""

from __future__ import annotations

from dataclasses import replace

import networkx as nx
import numpy as np
from scipy.sparse import csgraph

from mpi_dopbc.arrays import Ints
from mpi_dopbc.files.text import quoted
from mpi_dopbc.network.draft import Draft, Link
from mpi_dopbc.network.topology import Topology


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
    shown = ", ".join(str(len(part)) for part in parts[:12]) + (", ..." if len(parts) > 12 else "")
    smallest = min(parts, key=len)  # where a stray header or a mistyped name shows
    names = ", ".join(quoted(topology.label(agent)) for agent in smallest[:3])
    fault = "not strongly connected" if topology.directed else "disconnected"
    message = (
        f"the graph is {fault}: its {len(parts)} components have {shown} nodes; "
        f"--largest-component keeps the largest. The smallest holds {names}"
    )
    if topology.directed and nx.is_connected(topology.graph):
        message += ". Without --directed, agents talk both ways and the graph is connected"
    return message


def keep_largest_component(draft: Draft, directed_links: list[Link] | None = None) -> Draft:
    """Return the draft of the largest component; of equals, the one listed first."""
    graph = nx.empty_graph(draft.nodes, create_using=nx.DiGraph)
    for source, target, one_way, _ in directed_links or draft.links:
        graph.add_edge(source, target)
        if not (one_way and directed_links):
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
    kind = "strongly connected component" if directed_links else "component"
    note = f"kept the largest {kind}: {len(kept)} of {len(graph)} nodes"
    note += f", {len(demands)} of {len(draft.demands)} demands" if draft.demands else ""
    return replace(
        draft,
        nodes={node: label for node, label in draft.nodes.items() if node in kept},
        links=[link for link in draft.links if kept.issuperset(link[:2])],
        contacts=[contact for contact in draft.contacts if kept.issuperset(contact[1:])],
        demands=demands,
        no_through=draft.no_through & kept,
        notes=[*draft.notes, note],
    )
