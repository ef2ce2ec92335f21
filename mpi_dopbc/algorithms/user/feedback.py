"""A round's cost and constraints, as a user's agent may ask for them."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from mpi_dopbc.arrays import Floats
from mpi_dopbc.errors import MisuseError
from mpi_dopbc.problems.model import Model, Oracle


class Feedback:
    """The cost f_t and the constraints g_t of one round. Every result is a new array.

    Each method takes `x`, any joint point of d numbers. Under `Agent.bandit` the two that give
    derivatives are an error. An agent may keep it for a later round.
    """

    def __init__(self, model: Model, oracle: Oracle | None, record: Floats) -> None:
        self._model, self._oracle, self._record = model, oracle, record
        # One call of the oracle gives three of the four answers, so the last is kept.
        self._point = b""
        self._answers: tuple[Floats, ...] = ()

    def cost(self, x: ArrayLike) -> float:
        """Return f_t(x)."""
        return float(self._model.values(self._checked(x), self._record[None])[0][0])

    def cost_gradient(self, x: ArrayLike) -> Floats:
        """Return the gradient of f_t at x: d numbers."""
        return self._linearised(x)[0].copy()

    def constraint(self, x: ArrayLike) -> Floats:
        """Return g_t(x): m numbers."""
        if self._answers and np.asarray(x, dtype=float).tobytes() == self._point:
            return self._answers[1][0].copy()
        return self._model.values(self._checked(x), self._record[None])[1][0].copy()

    def constraint_jacobian(self, x: ArrayLike) -> Floats:
        """Return the Jacobian of g_t at x: m x d numbers."""
        return self._linearised(x)[2].T.copy()

    def _parts(self) -> tuple[Floats]:
        """Return what a checkpoint keeps of it."""
        return (self._record,)

    def _linearised(self, x: ArrayLike) -> tuple[Floats, ...]:
        if self._oracle is None:
            raise MisuseError("this agent sets `bandit`, so it is given values but no derivatives")
        if (point := np.asarray(x, dtype=float).tobytes()) != self._point or not self._answers:
            self._answers, self._point = self._oracle(self._checked(x), self._record), point
        return self._answers

    def _checked(self, x: ArrayLike) -> Floats:
        """Return x as the only row of an array of points."""
        point, d = np.array(x, dtype=float), self._model.dimension
        if point.shape != (d,):
            raise MisuseError(
                f"the feedback takes a joint point, of shape ({d},), not one of shape {point.shape}"
            )
        if not math.isfinite(point.dot(point)) and not np.isfinite(point).all():
            raise MisuseError("the feedback was asked at a point that is NaN or infinite")
        return point[None]
