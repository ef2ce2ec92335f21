"""The eigenvalues of a consensus matrix W that decide how it mixes. W's rows sum to 1."""

from __future__ import annotations

import itertools

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from mpi_dopbc.arrays import Floats

_DENSE_AGENTS = 1000
_DENSE_UNSYMMETRIC_AGENTS = 500
_EXPONENTS = (32, 256)
_NEGLIGIBLE = 1e-12


def extreme_eigenvalues(matrix: sparse.csr_array) -> tuple[float, float]:
    """Return the least and greatest eigenvalue of W, leaving out the 1 of the constant vector.

    W is symmetric, has rows that sum to 1, and has at least two of them.
    """
    if matrix.shape[0] > _DENSE_AGENTS:
        return _lanczos(matrix)
    eigenvalues = np.linalg.eigvalsh(matrix.toarray())
    return float(eigenvalues[0]), float(eigenvalues[-2])


def second_modulus(matrix: sparse.csr_array) -> float:
    """Return the second largest modulus of an eigenvalue of a W that need not be symmetric."""
    if is_circulant(matrix):  # its eigenvalues are the Fourier transform of a row
        return float(np.abs(np.fft.fft(matrix[[0]].toarray()[0])[1:]).max())
    if matrix.shape[0] <= _DENSE_UNSYMMETRIC_AGENTS:
        return float(np.sort(np.abs(np.linalg.eigvals(matrix.toarray())))[-2])
    start = np.random.default_rng(0).standard_normal(matrix.shape[0])
    for exponent in _EXPONENTS:
        if (sigma := _arnoldi_on_power(matrix, exponent, start)) is not None:
            return sigma
    return _largest_near_one(matrix, start)


def why_never_mixing(matrix: sparse.csr_array) -> str | None:
    """Say why the pattern of W's entries gives it a second eigenvalue of modulus 1, if it does.

    A closed group is a strongly connected set of agents that give no weight to any other. W mixes
    if it has only one, and the lengths of that one's cycles have no common divisor.
    """
    listens = _indexed(matrix > _NEGLIGIBLE / 1000)
    rows, columns = listens.nonzero()
    _, groups = csgraph.connected_components(listens, connection="strong")
    closed = np.setdiff1d(groups, groups[rows[groups[rows] != groups[columns]]])
    if len(closed) > 1:
        return "its zeros cut the graph apart"
    depths = csgraph.dijkstra(listens, indices=np.argmax(groups == closed[0]), unweighted=True)
    inside = groups[rows] == closed[0]
    period = np.gcd.reduce((depths[rows[inside]] + 1 - depths[columns[inside]]).astype(np.intp))
    if period > 2:
        return f"it only passes values round in a cycle of {period} rounds"
    return "it has the eigenvalue -1" if period == 2 else None


def is_circulant(matrix: sparse.csr_array) -> bool:
    """Whether each row is the one above it, moved one place to the right."""
    following = np.roll(np.arange(matrix.shape[0]), -1)
    return bool(abs(matrix[following][:, following] - matrix).max() < _NEGLIGIBLE / 1000)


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


def _arnoldi_on_power(matrix: sparse.csr_array, exponent: int, start: Floats) -> float | None:
    """Run Arnoldi's method on a power of W, whose moduli lie further apart than W's own.

    Subtracting the mean after each product removes the eigenvalue 1, and keeps all the others.
    Return None if the method does not settle, or if a high power hardly shrinks a vector.
    """

    def power(vector: Floats, scale: float) -> Floats:
        for _ in range(exponent):
            vector = matrix @ vector
            vector = (vector - vector.mean()) / scale
        return vector

    start = power(start, 1.0)
    if not (length := linalg.norm(start)):
        return 0.0
    start /= length
    if not (shrinkage := linalg.norm(power(start, 1.0))):
        return 0.0
    if shrinkage > 0.5 and exponent > _EXPONENTS[0]:
        return None
    scale = shrinkage ** (1 / exponent)  # near sigma, so that the power's eigenvalues are near 1
    operator = LinearOperator(matrix.shape, lambda vector: power(vector, scale), dtype=float)
    try:
        found = eigs(operator, 4, v0=start, ncv=40, maxiter=12, tol=1e-9, return_eigenvectors=False)
    except ArpackError:
        return None
    return float(scale * np.abs(found).max() ** (1 / exponent))


def _largest_near_one(matrix: sparse.csr_array, start: Floats) -> float:
    """Search outward from 1 by factorising, which suits the long, thin graphs that mix slowly.

    If no diagonal entry is below d, Gershgorin's discs put every eigenvalue z of modulus s or more
    within |1 - z|^2 <= (1 - s^2) (1 - d) / d. The search ends once it has covered that disc, or
    else with the 128 eigenvalues nearest to 1.
    """
    own = matrix.diagonal().min()
    for count in (8, 32, 128):
        found = eigs(matrix.tocsc(), count, sigma=1 + 1e-7, v0=start, return_eigenvectors=False)
        sigma = float(np.sort(np.abs(found))[-2])
        if own * np.abs(1 - found).max() ** 2 >= (1 - sigma**2) * (1 - own):
            break
    return sigma


def _indexed(matrix: sparse.csr_array) -> sparse.csr_array:
    """Return the matrix with the 32-bit indices that SciPy's graph searches need."""
    indices = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    return sparse.csr_array((matrix.data.astype(float), *indices), shape=matrix.shape)
