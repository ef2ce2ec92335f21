"""Changing graphs: the calendar of a contact trace, or of a list of graphs used in turn."""

from __future__ import annotations

from collections.abc import Sequence

import networkx as nx
import numpy as np

from mpi_dopbc.arrays import Ints
from mpi_dopbc.errors import InputError
from mpi_dopbc.network.draft import Draft, from_networkx
from mpi_dopbc.network.periodic import Calendar
from mpi_dopbc.network.topology import Topology

_MAX_PERIOD = 10**12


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


def calendar_of_graphs(graphs: Sequence[nx.Graph], topology: Topology) -> Calendar:
    """Return the calendar in which round t has the links of graph (t - 1) mod their number."""
    rounds, pairs = [], []
    for number, graph in enumerate(graphs, 1):
        edges = graph.to_directed(as_view=True).edges()
        pairs += [(str(start), str(end)) for start, end in edges]
        rounds += [number] * len(edges)
    return _calendar(len(graphs), np.array(rounds, dtype=np.intp), pairs, topology)


def calendar_of_contacts(draft: Draft, round_seconds: float, topology: Topology) -> Calendar:
    """Return the calendar of a trace, in which round 1 starts at the first contact."""
    times = np.array([contact[0] for contact in draft.contacts], dtype=float)
    span = float(np.ptp(times))
    if span >= _MAX_PERIOD * round_seconds:
        raise draft.error(
            f"--round-seconds {round_seconds:g} cuts the trace's {span:g} s into more than "
            f"{_MAX_PERIOD:,} rounds"
        )
    # A contact at the very start of a round must not be rounded into the one before: 0.3 / 0.1 < 3.
    rounding = min(4 * float(np.spacing(np.abs(times).max())), round_seconds / 100)
    rounds = 1 + ((times - times.min() + rounding) / round_seconds).astype(np.intp)
    pairs = [contact[1:] for contact in draft.contacts]
    return _calendar(int(rounds.max()), rounds, pairs, topology)


def _calendar(
    period: int, rounds: Ints, pairs: list[tuple[str, str]], topology: Topology
) -> Calendar:
    """Look up each pair of node ids. Self loops, and nodes that were dropped, have no link."""
    ids = dict(topology.graph.nodes(data="id"))
    row_of = {(ids[i], ids[j]): row for row, (i, j) in enumerate(topology.links.tolist())}
    links = np.array([row_of.get(pair, -1) for pair in pairs], dtype=np.intp)
    rounds, links = rounds[links >= 0], links[links >= 0]
    if not topology.directed:  # the two directions of an edge are rows 2e and 2e + 1
        rounds, links = np.tile(rounds, 2), np.concatenate([links, links ^ 1])
    return Calendar.of(period, rounds, links)
