"""The quasi-Newton metric of the bundle method."""

from __future__ import annotations

import numpy as np
import scipy.linalg

from mpi_dopbc.arrays import Floats

FLAT = 1e-7  # the curvature with which a step is in effect a linear program


class Curvature:
    """The BFGS estimate H of the cost's Hessian, with Powell's damping to keep it positive."""

    def __init__(self, size: int, first: float) -> None:
        self._first, self._hessian, self._is_guess = first, first * np.eye(size), True

    def scaling(self) -> Floats:
        """Return J such that J J' is the inverse of H."""
        identity = np.eye(len(self._hessian))
        least = 1e-10 * self._hessian.diagonal().max()
        try:
            factor = scipy.linalg.cholesky(self._hessian + least * identity)
        except (ValueError, scipy.linalg.LinAlgError):
            # A kink across a tiny step can swamp the estimate, so begin again.
            self._hessian, factor = self._first * identity, self._first**0.5 * identity
        return scipy.linalg.solve_triangular(factor, identity, check_finite=False)

    def scale(self, factor: float) -> None:
        if FLAT < factor * self._hessian.diagonal().max() < 1e30:
            self._hessian *= factor

    def learn(self, step: Floats, change: Floats) -> None:
        """Take in the change of the gradient over a step."""
        if not np.abs(step).max() > 1e-13:
            return
        if self._is_guess and step @ change > 0:
            self.scale(float(step @ change / (step @ self._hessian @ step)))
        self._is_guess = False
        expected = self._hessian @ step
        bend, found = step @ expected, step @ change
        if not bend > 0:
            return
        if found < 0.2 * bend:
            share = 0.8 * bend / (bend - found)
            change = share * change + (1 - share) * expected
        self._hessian += np.outer(change, change) / (step @ change)
        self._hessian -= np.outer(expected, expected) / bend
