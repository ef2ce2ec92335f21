"""How many hops lie between agents, along the directions of all the links that ever work."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from mpi_dopbc.network.spectrum import is_circulant
from mpi_dopbc.network.topology import Topology

_SAMPLED_SENDERS = 64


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


def _route_from(links: sparse.csr_array, start: int) -> list[int]:
    """Return a shortest path from `start` to the agent that is farthest from it."""
    order, parents = csgraph.breadth_first_order(links, start)
    path, parent_of = [int(order[-1])], memoryview(parents)
    while path[-1] != start:
        path.append(parent_of[path[-1]])
    return path[::-1]
