"""The single learner of Sinha and Vaze (2024), as the reference that needs no network."""

from __future__ import annotations

import math

import numpy as np

from mpi_dopbc.algorithms.base import Algorithm
from mpi_dopbc.algorithms.feedback import require_finite
from mpi_dopbc.algorithms.scales import Scales
from mpi_dopbc.arrays import Floats, Rows, State
from mpi_dopbc.settings import Settings
from mpi_dopbc.sharing.base import Sharing

_LARGEST_EXPONENT = 200.0  # reached only if no action is feasible; squares must not overflow


class SinhaVaze(Algorithm):
    """With g the largest constraint, beta = 1 / (2 G D) and l = 1 / (2 sqrt T):

        Q += beta [g_t(x)]+
        s  = beta (grad f_t(x) + l exp(l Q) 1[g_t(x) > 0] grad g_t(x))
        x <- P(x - D s / sqrt(2 sum |s|^2))

    If G bounds every gradient, regret is at most 2 G D (sqrt T + 1) and violation at most
    4 G D sqrt(T) ln(2 + 4 T). Every rank runs the same learner, so nothing is sent.
    """

    step_rules = ("adaptive",)

    def act(self, t: int) -> Floats:
        return self.x[self.own.span]

    def update(self, t: int, record: Floats) -> None:
        beta = self.tuning.dual_scale
        gradient, g, jacobian = self.oracle(self.x[None], record)
        s = beta * gradient
        if g.max(initial=0.0) > 0:
            self.queue += beta * g.max()
            s += beta * self._price() * jacobian[:, g.argmax()]
        require_finite(s, g, self.whole)
        self.squares += s @ s
        if self.squares[0] > 0:
            step = self.tuning.primal_scale / math.sqrt(2 * self.squares[0])
            self.x[:] = self.model.space.project(self.x - step * s)

    def _price(self) -> float:
        rate = 1 / (2 * math.sqrt(self.tuning.horizon))
        return rate * math.exp(min(rate * self.queue[0], _LARGEST_EXPONENT))

    def prepare(self) -> None:
        self.sharing = Sharing(self.hood, np.zeros((len(self.hood.agents), 0)))
        self.learner = np.r_[self.model.start, 0.0, 0.0]
        self.x, self.queue, self.squares = np.split(self.learner, [-2, -1])
        self.whole = self.model.everything()
        self.oracle = self.model.oracle(self.whole)

    def multipliers(self, t: int) -> Floats:
        return np.full((len(self.hood.agents), self.model.constraints), self._price())

    def state(self) -> State:
        return {"learner": Rows(np.zeros(1, np.intp), self.learner[None])}

    @classmethod
    def scale_steps(cls, settings: Settings, scales: Scales) -> tuple[float, float]:
        steepest = max(scales.cost_gradient, scales.constraint_gradient * (scales.constraints > 0))
        factor = 1.0 if isinstance(settings.step_scale, str) else settings.step_scale
        return factor * scales.diameter, 1 / (2 * steepest * scales.diameter)
