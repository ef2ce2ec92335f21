"""Read a user's own W, and refuse one that cannot serve for consensus on this graph."""

from __future__ import annotations

import contextlib
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from mpi_dopbc.arrays import Flags, Floats
from mpi_dopbc.errors import InputError
from mpi_dopbc.files.delimited import split_rows
from mpi_dopbc.files.text import error_at, read_text
from mpi_dopbc.network.formats.adjacency import read_matrix
from mpi_dopbc.network.topology import Topology

TOLERANCE = 1e-5  # room for entries rounded to six digits


def read_weights(given: Path | ArrayLike, topology: Topology) -> Floats:
    """Return W[receiver, sender] for each link, from a file or a matrix in the agents' order.

    W must be symmetric and doubly stochastic, but on a directed graph only row-stochastic.
    """
    matrix = _in_agent_order(given, topology)
    names = [name for _, name in topology.graph.nodes(data="id")]

    def refuse(part: str, detail: str) -> InputError:
        return refusal(given, f"W breaks Assumption 2: it {part} ({detail})")

    def check_entries(faults: Flags, part: str) -> None:
        for i, j in np.argwhere(faults)[:1]:
            entries = (f"W[{names[a]}, {names[b]}] = {matrix[a, b]:g}" for a, b in [(i, j), (j, i)])
            raise refuse(part, ", ".join(dict.fromkeys(entries)))

    senders, receivers = topology.links.T
    allowed = np.eye(topology.size, dtype=bool)
    allowed[receivers, senders] = True
    check_entries(matrix < -1e-12, "has a negative entry")
    stray = "has weight where the graph has no link"
    if topology.directed:
        stray += "; W[i, j] is the weight that i gives to what it hears from j"
    check_entries((matrix > 1e-12) & ~allowed, stray)
    if topology.directed:
        sums = matrix.sum(axis=1)
        for i in np.flatnonzero(np.abs(sums - 1) > TOLERANCE)[:1]:
            raise refuse("is not row-stochastic", f"row {names[i]} sums to {sums[i]:.8g}")
        entries = np.maximum(matrix[receivers, senders], 0)
        return entries / np.maximum(1.0, np.bincount(receivers, entries))[receivers]

    for kind, sums in [("row", matrix.sum(axis=1)), ("column", matrix.sum(axis=0))]:
        for i in np.flatnonzero(np.abs(sums - 1) > TOLERANCE)[:1]:
            raise refuse("is not doubly stochastic", f"{kind} {names[i]} sums to {sums[i]:.8g}")
    check_entries(np.abs(matrix - matrix.T) > TOLERANCE, "is not symmetric")

    links = np.maximum(matrix + matrix.T, 0) / 2
    np.fill_diagonal(links, 0)
    return links[receivers, senders] / max(1.0, links.sum(axis=1).max())  # keep the diagonal >= 0


def refusal(given: object, message: str) -> InputError:
    return error_at(given, message) if isinstance(given, Path) else InputError(message)


def _square(given: Any) -> Floats:
    with contextlib.suppress(TypeError, ValueError):
        matrix = np.array(given.toarray() if sparse.issparse(given) else given, dtype=float)
        if matrix.ndim == 2 and len(matrix) == len(matrix.T) and np.isfinite(matrix).all():
            return matrix
    raise InputError("`weights` must be a rule, a file, or a square matrix of finite numbers")


def _in_agent_order(given: Path | ArrayLike, topology: Topology) -> Floats:
    if isinstance(given, Path):
        labels, matrix = read_matrix(split_rows(read_text(given), given))
    else:
        labels, matrix = None, _square(given)
    if len(matrix) != topology.size:
        message = f"W is {len(matrix)} x {len(matrix)}, but the graph has {topology.size} nodes"
        raise refusal(given, message)
    if labels is None:
        return matrix
    try:
        agents = [topology.agent(label) for label in labels]
    except InputError as error:
        raise refusal(given, str(error)) from None
    if len(set(agents)) < len(agents):
        raise refusal(given, "two labels name the same node")
    order = np.argsort(agents)
    return matrix[np.ix_(order, order)]
