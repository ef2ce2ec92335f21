"""Step rules for the primal-dual methods."""

from __future__ import annotations

import numpy as np

from mpi_dopbc.algorithms.base import Tuning
from mpi_dopbc.arrays import Floats, Rows, State
from mpi_dopbc.problems.model import Model, Selection
from mpi_dopbc.problems.sets import Product

_EPSILON = np.finfo(float).eps


class Constant:
    """alpha = s T^-c. The dual is the multiplier.

    Numbers are kept as arrays without axes, which NumPy takes faster than floats.
    """

    def __init__(self, tuning: Tuning) -> None:
        self._tuning = tuning
        decay = tuning.horizon**-tuning.exponent
        self._primal = np.array(tuning.primal_scale * decay)
        self._dual = np.array(tuning.dual_scale * decay)
        self.dual_max = np.array(tuning.dual_max)

    def observe(self, gradient: Floats, jacobian: Floats) -> None:
        """Take note of the round's derivatives."""

    def multipliers(self, t: int, duals: Floats) -> Floats:
        return duals

    def primal(self, t: int, direction: Floats) -> float | Floats:
        return self._primal

    def dual(self, t: int) -> float | Floats:
        return self._dual

    def state(self) -> State:
        return {}


class Decaying(Constant):
    """alpha_t = s t^-c, which needs no horizon."""

    def primal(self, t: int, direction: Floats) -> float:
        return self._tuning.primal_scale * t**-self._tuning.exponent

    def dual(self, t: int) -> float:
        return self._tuning.dual_scale * t**-self._tuning.exponent


class Adaptive(Constant):
    """Steps that need neither the horizon nor the units of f and g.

    The primal step is AdaGrad's, D / sqrt(2 sum |d|^2), for each interval, ball and simplex.

    The dual Q sums the constraint's own values, and the multiplier is

        lambda = (G_f / G_g) (exp(kappa Q / (G_g D sqrt t)) - 1),

    an anytime form of the exponential penalty of Sinha and Vaze. G_f and G_g are root-mean-square
    gradient norms: each agent adds its own block's squares to running sums, which are averaged
    along with the dual. As lambda is made afresh each round, poor early estimates leave no trace.
    """

    KAPPA = 6.0

    def __init__(self, tuning: Tuning, model: Model, own: Selection, space: Product, sums: Floats):
        super().__init__(tuning)
        self.dual_max = np.array(np.inf)  # the bound is on the multiplier
        self._own, self._space, self._sums = own, space, sums
        self._reach = (model.space.diameter or 1) * len(model.sets) ** 0.5
        factors = np.array([item for piece in space.pieces for item in piece.factors()])
        sizes, diameters = factors.reshape(-1, 2).T
        self._factor_of = np.repeat(np.arange(len(sizes)), sizes.astype(np.intp))
        self._widths = tuning.primal_scale * diameters[self._factor_of] / 2**0.5
        self._squares = np.zeros(space.size)

    @staticmethod
    def shared_sums(constraints: int) -> int:
        """Return how many running sums go with each dual."""
        return constraints + 1 if constraints else 0

    def observe(self, gradient: Floats, jacobian: Floats) -> None:
        if self._sums.size:
            derivatives = self._space.tangent(np.vstack([gradient, jacobian.T]))
            self._sums += self._own.total(derivatives.T**2)

    def multipliers(self, t: int, duals: Floats) -> Floats:
        # The sums tend to t G^2 / N, so `reach` times their root is G D sqrt(t).
        roots = np.sqrt(self._sums)
        cost, constraint = roots[:, :1], np.where(roots[:, 1:] > 0, roots[:, 1:], np.inf)
        cost = np.where(cost > 0, cost, _EPSILON * roots[:, 1:])  # f may be flat
        exponent = self.KAPPA * self._tuning.dual_scale * duals / (constraint * self._reach)
        # At most t, or constraints that cannot be met would overflow it.
        growth = np.expm1(np.minimum(exponent, np.log1p(t)))
        return np.minimum(cost / constraint * growth, self._tuning.dual_max)

    def primal(self, t: int, direction: Floats) -> Floats:
        squares = np.bincount(self._factor_of, self._space.tangent(direction) ** 2)
        self._squares += squares[self._factor_of]
        return self._widths / np.sqrt(np.where(self._squares > 0, self._squares, np.inf))

    def dual(self, t: int) -> float:
        return 1.0

    def state(self) -> State:
        return {"squares": Rows(self._own.columns, self._squares)}
