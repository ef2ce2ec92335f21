"""A place in the plane for every node: its own where it has one, else one from the links."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from mpi_dopbc.arrays import Flags, Floats
from mpi_dopbc.results.report.graph import Graph

_PIVOTS = 30
_PAIRS = 4_000_000  # of nodes, that all the steps of stress majorisation may visit
_GOLDEN_ANGLE = np.pi * (3 - 5**0.5)


def lay_out(graph: Graph) -> tuple[Floats, Flags]:
    """Return the places, and which of them are the nodes' own."""
    count = len(graph.labels)
    own = np.isfinite(graph.coordinates.sum(axis=1))
    links = sparse.csr_array(
        (np.ones(len(graph.ends)), graph.ends.T.astype(np.int32)), (count,) * 2
    )
    links = (links + links.T).sign()
    if 3 * own.sum() >= count and np.ptp(graph.coordinates[own], axis=0).any():
        places = graph.coordinates.copy()
        if graph.geographic:
            places[own, 0] = _unwrapped(places[own, 0])
        if not own.all():
            places[~own] = _among_neighbours(links, places, own)
        return places, own
    if 2 * links.nnz > count * (count - 1) or count == 1:  # too dense to have a shape
        places = _around(count, 2 * np.pi / count)
    else:
        places = _relaxed(links, _pivot_scaling(links))
    return places, np.zeros(count, bool)


def _unwrapped(longitudes: Floats) -> Floats:
    """Cut the globe at Greenwich if that is much narrower, so that the Pacific stays whole."""
    eastward = longitudes % 360
    return eastward if np.ptp(eastward) < 0.75 * np.ptp(longitudes) else longitudes


def _among_neighbours(links: sparse.csr_array, places: Floats, own: Flags) -> Floats:
    """Put each other node a little beside its neighbours' mean, so that a leaf is not hidden."""
    laplacian = sparse.csr_array(csgraph.laplacian(links))[~own]
    means = linalg.splu(laplacian[:, ~own].tocsc()).solve(-laplacian[:, own] @ places[own])
    aside = 0.15 * np.ptp(places[own], axis=0).max() / len(places) ** 0.5
    return means + aside * _around(len(means), _GOLDEN_ANGLE)


def _pivot_scaling(links: sparse.csr_array) -> Floats:
    """Brandes and Pich's Pivot MDS: classical scaling of the hops to a few nodes."""
    count = links.shape[0]
    pivots = np.linspace(0, count, min(count, _PIVOTS), endpoint=False, dtype=int)
    squares = csgraph.dijkstra(links, indices=pivots, unweighted=True).T ** 2
    squares -= squares.mean(axis=0)
    squares -= squares.mean(axis=1, keepdims=True)
    vectors, values, _ = np.linalg.svd(squares, full_matrices=False)
    places = vectors[:, :2] * np.sqrt(values[:2])
    # Nodes that are equally far from every pivot would stay on one spot.
    return places + 1e-4 * np.ptp(places) * _around(count, _GOLDEN_ANGLE)


def _relaxed(links: sparse.csr_array, places: Floats) -> Floats:
    """Bring distances nearer to hops by stress majorisation, for as many steps as are quick."""
    steps = min(200, _PAIRS // len(places) ** 2)
    if steps < 5:
        return places
    hops = csgraph.dijkstra(links, unweighted=True)
    np.fill_diagonal(hops, np.inf)
    weights, points = hops**-2, places @ [1, 1j]
    points *= hops[np.isfinite(hops)].max() / np.ptp(points.real)
    for _ in range(steps):
        pushes = 1 / (hops * np.maximum(np.abs(points[:, None] - points), 1e-9))
        points = (points * pushes.sum(axis=1) + (weights - pushes) @ points) / weights.sum(axis=1)
    return np.c_[points.real, points.imag]


def _around(count: int, step: float) -> Floats:
    """Return points on the unit circle, this angle apart."""
    angles = step * np.arange(count)
    return np.c_[np.cos(angles), np.sin(angles)]
