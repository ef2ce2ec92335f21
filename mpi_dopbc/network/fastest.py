"""The weights of least sigma under Assumption 2.

This is the semi-definite program of Boyd, Diaconis and Xiao, "Fastest mixing Markov chain on a
graph" (2004), with W >= 0 in the semi-definite order added. With L = I - W the Laplacian of the
weights w, it reads: maximise g subject to w >= 0 and g (I - 11'/N) <= L <= I. Then sigma = 1 - g.
"""

from __future__ import annotations

import warnings

import numpy as np
from scipy import sparse

from mpi_dopbc.arrays import Floats, Ints
from mpi_dopbc.errors import InputError

MAX_FASTEST_AGENTS = 100


def fastest_weights(size: int, edges: Ints) -> Floats:
    if size > MAX_FASTEST_AGENTS:
        raise InputError(
            f"--weights fastest is limited to {MAX_FASTEST_AGENTS} agents, and the graph has "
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
