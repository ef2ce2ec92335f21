"""The two eigenvalues of a consensus matrix that decide how it mixes."""

from __future__ import annotations

import itertools

import numpy as np
from scipy import linalg, sparse

_DENSE_AGENTS = 1000


def extreme_eigenvalues(matrix: sparse.csr_array) -> tuple[float, float]:
    """Return the least and greatest eigenvalue of W, leaving out the 1 of the constant vector.

    W is symmetric, has rows that sum to 1, and has at least two of them.
    """
    if matrix.shape[0] > _DENSE_AGENTS:
        return _lanczos(matrix)
    eigenvalues = np.linalg.eigvalsh(matrix.toarray())
    return float(eigenvalues[0]), float(eigenvalues[-2])


def _lanczos(matrix: sparse.csr_array) -> tuple[float, float]:
    """Run Lanczos's recurrence on vectors of mean zero until both ends of the spectrum settle.

    ARPACK's restarts stall on a long ring, and factorising fills in on an expander. The bare
    recurrence suits both: losing orthogonality only repeats eigenvalues that it has found.
    """
    vector = np.random.default_rng(0).standard_normal(matrix.shape[0])
    vector -= vector.mean()
    vector /= np.linalg.norm(vector)
    previous = np.zeros_like(vector)
    diagonal, beside = [], [0.0]
    ends, next_check = np.full(2, np.inf), 64
    for step in itertools.count(1):
        residual = matrix @ vector - beside[-1] * previous
        diagonal.append(np.einsum("i,i", residual, vector))
        residual -= diagonal[-1] * vector
        residual -= residual.mean()
        norm = float(np.sqrt(np.einsum("i,i", residual, residual)))
        exhausted = norm < 1e-12
        if exhausted or step == next_check:
            earlier, next_check = ends, step * 3 // 2
            ends = np.concatenate(
                [
                    linalg.eigvalsh_tridiagonal(diagonal, beside[1:], "i", (k, k))
                    for k in (0, step - 1)
                ]
            )
            if exhausted or np.abs(ends - earlier).max() < 1e-12:
                break
        beside.append(norm)
        previous, vector = vector, residual / norm
    return float(ends[0]), float(ends[1])
