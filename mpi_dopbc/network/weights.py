"""The consensus matrix W, and whether it meets the paper's Assumption 2.

The assumption: the graph is fixed, undirected and connected, and W is non-negative, zero off the
graph, doubly stochastic and positive semi-definite, with a second largest eigenvalue sigma below 1.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from mpi_dopbc.arrays import Floats, Ints
from mpi_dopbc.errors import InputError, unknown
from mpi_dopbc.network.components import components
from mpi_dopbc.network.fastest import fastest_weights
from mpi_dopbc.network.spectrum import extreme_eigenvalues, second_modulus, why_never_mixing
from mpi_dopbc.network.topology import Topology
from mpi_dopbc.network.weights_file import TOLERANCE, read_weights, refusal

_ROUNDING = 1e-12


@dataclass(frozen=True)
class Weights:
    """W: its entries off the diagonal, and a diagonal that fills each row to 1."""

    rule: str
    on_links: Floats  # W[receiver, sender], by row of `Topology.links`
    sigma: float  # the second largest modulus of an eigenvalue
    smallest_eigenvalue: float | None  # None unless W is symmetric
    doubly_stochastic: bool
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
# Each of these takes, for every link, the in-degree of its receiver.
DIRECTED_RULES: dict[str, Callable[[Ints], Floats]] = {
    "lazy-in-degree": lambda degrees: 1 / (2 * (1 + degrees)),
    "in-degree": lambda degrees: 1 / (1 + degrees),
    "max-in-degree": lambda degrees: np.full(len(degrees), 1 / (1 + degrees.max(initial=0))),
}
_WHEN_DIRECTED = {
    "lazy-metropolis": "lazy-in-degree",
    "metropolis": "in-degree",
    "max-degree": "max-in-degree",
}


def make_weights(topology: Topology, rule: str, own: ArrayLike | None = None) -> Weights:
    """Return the weights of the matrix `own`, of a named rule, or of the matrix file `rule`."""
    path = None
    if own is not None:
        rule, on_links = "given", read_weights(own, topology)
    elif rule in RULES or rule in DIRECTED_RULES:
        rule, on_links = _apply_rule(topology, rule)
    elif os.path.lexists(rule) or "." in rule or os.sep in rule:
        path = Path(rule)
        on_links = read_weights(path, topology)
    else:
        rules = DIRECTED_RULES | _WHEN_DIRECTED if topology.directed else RULES
        raise InputError(f"--weights takes a rule or a file: {unknown('rule', rule, rules)}")

    senders, receivers = topology.links.T
    others = sparse.csr_array((on_links, (receivers, senders)), shape=(topology.size,) * 2)
    matrix = sparse.csr_array(others + sparse.diags_array(1 - others.sum(axis=1)))
    connected, is_given = len(components(topology)) == 1, own is not None or path is not None
    if connected and is_given and (cause := why_never_mixing(matrix)):
        raise refusal(path, f"W breaks Assumption 2: sigma is 1, because {cause}")
    smallest, sigma = None, 1.0
    if abs(matrix - matrix.T).max() <= _ROUNDING:
        smallest, second = extreme_eigenvalues(matrix) if topology.size > 1 else (1.0, 0.0)
        sigma = max(second, -smallest, 0.0) if connected else 1.0
    elif connected:
        sigma = second_modulus(matrix)
    if connected and is_given and sigma > 1 - _ROUNDING:
        raise refusal(path, "W breaks Assumption 2: sigma is 1, to within rounding")

    columns = matrix.sum(axis=0)
    balanced = bool(np.abs(columns - 1).max() <= (2 * TOLERANCE if is_given else 1e-10))
    failures = _failures_of_graph(topology, connected)
    if not balanced:
        failures.append(
            f"W is not doubly stochastic: its columns sum to between {columns.min():.6g} and "
            f"{columns.max():.6g}, so some agents count for more than others in the average"
        )
    if smallest is None:
        failures.append("W is not symmetric, which positive semi-definiteness requires")
    elif smallest < -_ROUNDING:
        failures.append(
            f"W is not positive semi-definite: its smallest eigenvalue is {smallest:.4g}"
        )
    return Weights(rule, on_links, sigma, smallest, balanced, tuple(failures), path)


def _apply_rule(topology: Topology, rule: str) -> tuple[str, Floats]:
    """Return the name that the rule has on this kind of graph, and its weight on each link."""
    if not topology.directed:
        if rule not in RULES:
            raise InputError(f"--weights {rule} is a rule for directed graphs; add --directed")
        return rule, np.repeat(RULES[rule](topology.size, topology.links[::2]), 2)
    rule = _WHEN_DIRECTED.get(rule, rule)
    if rule not in DIRECTED_RULES:
        raise InputError(
            f"--weights {rule} finds a symmetric W, so it cannot be used with --directed; "
            f"use {', '.join(DIRECTED_RULES)} or a matrix file"
        )
    receivers = topology.links[:, 1]
    return rule, DIRECTED_RULES[rule](np.bincount(receivers)[receivers])


def _failures_of_graph(topology: Topology, connected: bool) -> list[str]:
    failures = []
    if not connected and topology.directed:
        failures.append("the graph is not strongly connected, so sigma is given as 1")
    elif not connected:
        failures.append("the graph is not connected, so sigma is 1 and agents never agree")
    links = len(topology.links)
    if one_way := 2 * topology.graph.number_of_edges() - links:
        failures.append(f"the graph is directed: {one_way} of its {links} links have no link back")
    if topology.calendar and len(topology.calendar.pairs) < topology.calendar.period * links:
        failures.append("the graph is not fixed: W and sigma are those of all its links together")
    return failures
