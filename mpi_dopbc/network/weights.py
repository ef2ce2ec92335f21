"""The consensus matrix W, and whether it meets the paper's Assumption 2.

The assumption: the graph is connected, and W is non-negative, zero off the graph, doubly
stochastic and positive semi-definite, with a second largest eigenvalue sigma below 1.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import networkx as nx
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from mpi_dopbc.arrays import Floats, Ints
from mpi_dopbc.errors import InputError, unknown
from mpi_dopbc.network.fastest import fastest_weights
from mpi_dopbc.network.spectrum import extreme_eigenvalues
from mpi_dopbc.network.topology import Topology
from mpi_dopbc.network.weights_file import read_weights, refusal

_ROUNDING = 1e-12


@dataclass(frozen=True)
class Weights:
    """A symmetric W: `values` on `edges`, and a diagonal that fills each row to 1."""

    rule: str
    edges: Ints  # E x 2, i < j, sorted
    values: Floats
    sigma: float  # the second largest modulus of an eigenvalue
    smallest_eigenvalue: float
    failures: tuple[str, ...]  # the parts of Assumption 2 that do not hold
    path: Path | None = None


def _metropolis(size: int, edges: Ints) -> Floats:
    degrees = np.bincount(edges.ravel(), minlength=size)
    return 1 / (1 + degrees[edges].max(axis=1))


def _lazy_metropolis(size: int, edges: Ints) -> Floats:
    return _metropolis(size, edges) / 2


def _max_degree(size: int, edges: Ints) -> Floats:
    return np.full(len(edges), 1 / (1 + np.bincount(edges.ravel(), minlength=size).max()))


RULES: dict[str, Callable[[int, Ints], Floats]] = {
    "lazy-metropolis": _lazy_metropolis,
    "metropolis": _metropolis,
    "max-degree": _max_degree,
    "fastest": fastest_weights,
}


def make_weights(topology: Topology, rule: str, own: ArrayLike | None = None) -> Weights:
    """Return the weights of the matrix `own`, of one of `RULES`, or of the matrix file `rule`."""
    edges = np.array(sorted(map(sorted, topology.graph.edges)), dtype=np.intp).reshape(-1, 2)
    path = None
    if own is not None:
        rule, values = "given", read_weights(own, topology, edges)
    elif rule in RULES:
        values = RULES[rule](topology.size, edges)
    elif os.path.lexists(rule) or "." in rule or os.sep in rule:
        path = Path(rule)
        values = read_weights(path, topology, edges)
    else:
        raise InputError(f"--weights takes a rule or a file: {unknown('rule', rule, RULES)}")

    matrix = _consensus_matrix(topology.size, edges, values)
    smallest, second = extreme_eigenvalues(matrix) if topology.size > 1 else (1.0, 0.0)
    sigma = max(second, -smallest, 0.0)
    failures = []
    if not nx.is_connected(topology.graph):
        sigma = 1.0
        failures.append("the graph is not connected, so sigma is 1 and agents never agree")
    elif rule not in RULES and sigma > 1 - _ROUNDING:
        split = connected_components(matrix > 0, return_labels=False) > 1
        cause = "its zeros cut the graph apart" if split else "it has the eigenvalue -1"
        raise refusal(path, f"W breaks Assumption 2: sigma is 1, because {cause}")
    if smallest < -_ROUNDING:
        failures.append(
            f"W is not positive semi-definite: its smallest eigenvalue is {smallest:.4g}"
        )
    return Weights(rule, edges, values, sigma, smallest, tuple(failures), path)


def _consensus_matrix(size: int, edges: Ints, values: Floats) -> sparse.csr_array:
    upper = sparse.coo_array((values, tuple(edges.T)), shape=(size, size))
    links = upper + upper.T
    return sparse.csr_array(links + sparse.diags_array(1 - links.sum(axis=1)))
