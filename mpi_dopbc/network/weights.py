"""The consensus matrix W, from a rule or the user, and whether it meets the paper's Assumption 2.

The assumption: the graph is fixed, undirected and connected, and W is non-negative, zero off the
graph, doubly stochastic and positive semi-definite, with a second largest eigenvalue sigma below 1.
"""

from __future__ import annotations

import contextlib
import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from mpi_dopbc.arrays import Flags, Floats, Ints
from mpi_dopbc.errors import InputError, unknown
from mpi_dopbc.files.delimited import split_rows
from mpi_dopbc.files.text import error_at, read_text
from mpi_dopbc.network.connectivity import components
from mpi_dopbc.network.formats.matrices import read_matrix
from mpi_dopbc.network.spectrum import extreme_eigenvalues, second_modulus, why_never_mixing
from mpi_dopbc.network.topology import Topology

_MAX_FASTEST_AGENTS = 100

_ROUNDING = 1e-12

_TOLERANCE = 1e-5  # room for entries rounded to six digits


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


def make_weights(topology: Topology, rule: str, own: ArrayLike | None = None) -> Weights:
    """Return the weights of the matrix `own`, of a named rule, or of the matrix file `rule`."""
    path = None
    if own is not None:
        rule, on_links = "given", _read_given(own, topology)
    elif rule in RULES or rule in DIRECTED_RULES:
        rule, on_links = _apply_rule(topology, rule)
    elif os.path.lexists(rule) or "." in rule or os.sep in rule:
        path = Path(rule)
        on_links = _read_given(path, topology)
    else:
        rules = DIRECTED_RULES | _WHEN_DIRECTED if topology.directed else RULES
        raise InputError(f"--weights takes a rule or a file: {unknown('rule', rule, rules)}")

    senders, receivers = topology.links.T
    others = sparse.csr_array((on_links, (receivers, senders)), shape=(topology.size,) * 2)
    matrix = sparse.csr_array(others + sparse.diags_array(1 - others.sum(axis=1)))
    connected, is_given = len(components(topology)) == 1, own is not None or path is not None
    if connected and is_given and (cause := why_never_mixing(matrix)):
        raise _refusal(path, f"W breaks Assumption 2: sigma is 1, because {cause}")
    smallest, sigma = None, 1.0
    if abs(matrix - matrix.T).max() <= _ROUNDING:
        smallest, second = extreme_eigenvalues(matrix) if topology.size > 1 else (1.0, 0.0)
        sigma = max(second, -smallest, 0.0) if connected else 1.0
    elif connected:
        sigma = second_modulus(matrix)
    if connected and is_given and sigma > 1 - _ROUNDING:
        raise _refusal(path, "W breaks Assumption 2: sigma is 1, to within rounding")

    columns = matrix.sum(axis=0)
    balanced = bool(np.abs(columns - 1).max() <= (2 * _TOLERANCE if is_given else 1e-10))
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
    if topology.periodic and len(topology.periodic.pairs) < topology.periodic.period * links:
        failures.append("the graph is not fixed: W and sigma are those of all its links together")
    return failures


def _metropolis(size: int, edges: Ints) -> Floats:
    degrees = np.bincount(edges.ravel(), minlength=size)
    return 1 / (1 + degrees[edges].max(axis=1))


def _lazy_metropolis(size: int, edges: Ints) -> Floats:
    return _metropolis(size, edges) / 2


def _max_degree(size: int, edges: Ints) -> Floats:
    return np.full(len(edges), 1 / (1 + np.bincount(edges.ravel(), minlength=size).max()))


def _fastest(size: int, edges: Ints) -> Floats:
    """Return the edges' weights of least sigma under Assumption 2.

    This is the semi-definite program of Boyd, Diaconis and Xiao, "Fastest mixing Markov chain on a
    graph" (2004), with W >= 0 in the semi-definite order added. With L = I - W the Laplacian of the
    weights w, it maximises g = 1 - sigma subject to w >= 0 and g (I - 11'/N) <= L <= I.
    """
    if size > _MAX_FASTEST_AGENTS:
        raise InputError(
            f"--weights fastest is limited to {_MAX_FASTEST_AGENTS} agents, and the graph has "
            f"{size}; use lazy-metropolis or a matrix file"
        )
    if not len(edges):
        return np.empty(0)
    import cvxpy as cp  # takes a second, and only this rule needs it

    i, j = edges.T
    entries = np.concatenate([i * size + i, j * size + j, i * size + j, j * size + i])
    signs, links = np.repeat([1.0, 1.0, -1.0, -1.0], len(edges)), np.tile(range(len(edges)), 4)
    to_laplacian = sparse.csr_matrix((signs, (entries, links)), shape=(size * size, len(edges)))

    weights, gap = cp.Variable(len(edges), nonneg=True), cp.Variable()
    laplacian = cp.reshape(to_laplacian @ weights, (size, size), order="C")
    identity, mean = np.eye(size), np.full((size, size), 1 / size)
    constraints = [laplacian << identity, laplacian + mean >> gap * identity]
    try:
        with warnings.catch_warnings(action="ignore"):  # an inexact answer is mended below
            cp.Problem(cp.Maximize(gap), constraints).solve(solver=cp.CLARABEL)
    except cp.SolverError:
        raise InputError("--weights fastest: the solver failed; use lazy-metropolis") from None

    # The solver meets its constraints only to a tolerance. Scaling puts L <= I beyond doubt.
    values = np.maximum(weights.value, 0)
    return values / np.linalg.eigvalsh((to_laplacian @ values).reshape(size, size))[-1]


RULES: dict[str, Callable[[int, Ints], Floats]] = {
    "lazy-metropolis": _lazy_metropolis,
    "metropolis": _metropolis,
    "max-degree": _max_degree,
    "fastest": _fastest,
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


def _read_given(given: Path | ArrayLike, topology: Topology) -> Floats:
    """Return W[receiver, sender] for each link, from a file or a matrix in the agents' order.

    W must be symmetric and doubly stochastic, but on a directed graph only row-stochastic.
    """
    matrix = _in_agent_order(given, topology)
    names = [name for _, name in topology.graph.nodes(data="id")]

    def refuse(part: str, detail: str) -> InputError:
        return _refusal(given, f"W breaks Assumption 2: it {part} ({detail})")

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
        for i in np.flatnonzero(np.abs(sums - 1) > _TOLERANCE)[:1]:
            raise refuse("is not row-stochastic", f"row {names[i]} sums to {sums[i]:.8g}")
        entries = np.maximum(matrix[receivers, senders], 0)
        return entries / np.maximum(1.0, np.bincount(receivers, entries))[receivers]

    for kind, sums in [("row", matrix.sum(axis=1)), ("column", matrix.sum(axis=0))]:
        for i in np.flatnonzero(np.abs(sums - 1) > _TOLERANCE)[:1]:
            raise refuse("is not doubly stochastic", f"{kind} {names[i]} sums to {sums[i]:.8g}")
    check_entries(np.abs(matrix - matrix.T) > _TOLERANCE, "is not symmetric")

    links = np.maximum(matrix + matrix.T, 0) / 2
    np.fill_diagonal(links, 0)
    return links[receivers, senders] / max(1.0, links.sum(axis=1).max())  # keep the diagonal >= 0


def _in_agent_order(given: Path | ArrayLike, topology: Topology) -> Floats:
    if isinstance(given, Path):
        labels, matrix = read_matrix(split_rows(read_text(given), given))
    else:
        labels, matrix = None, _square(given)
    if len(matrix) != topology.size:
        message = f"W is {len(matrix)} x {len(matrix)}, but the graph has {topology.size} nodes"
        raise _refusal(given, message)
    if labels is None:
        return matrix
    try:
        agents = [topology.agent(label) for label in labels]
    except InputError as error:
        raise _refusal(given, str(error)) from None
    if len(set(agents)) < len(agents):
        raise _refusal(given, "two labels name the same node")
    order = np.argsort(agents)
    return matrix[np.ix_(order, order)]


def _square(given: Any) -> Floats:
    with contextlib.suppress(TypeError, ValueError):
        matrix = np.array(given.toarray() if sparse.issparse(given) else given, dtype=float)
        if matrix.ndim == 2 and len(matrix) == len(matrix.T) and np.isfinite(matrix).all():
            return matrix
    raise InputError("`weights` must be a rule, a file, or a square matrix of finite numbers")


def _refusal(given: object, message: str) -> InputError:
    return error_at(given, message) if isinstance(given, Path) else InputError(message)
