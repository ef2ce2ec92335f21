"""The decision-sharing method of Yuan, Proutiere and Shi (2022)."""

from __future__ import annotations

import numpy as np

from mpi_dopbc.algorithms.base import Algorithm
from mpi_dopbc.algorithms.feedback import require_finite
from mpi_dopbc.algorithms.scales import Scales
from mpi_dopbc.arrays import Floats, Rows, State
from mpi_dopbc.settings import Settings

_A = 2  # the source asks for any a > 1


class Yuan(Algorithm):
    """Agent i holds a copy x_i of the whole decision and a private loss l_i. No dual is sent.

        x_i      =  P(sum_j W_ij y_j)
        lambda_i =  T^c [g_t(x_i)]+,  and 0 in round 1
        y_i      =  x_i - beta (grad l_i(x_i) + sum_k lambda_ik grad g_kt(x_i))

    with beta = 1 / (a m G^2 T^c). The private loss is the agent's term of a separable f_t, and the
    agent executes its own block of its copy. The source's analysis has constraints that are fixed.
    """

    step_rules = ("constant",)
    needs_separable = True
    averages_beliefs = True
    beliefs: Floats

    def act(self, t: int) -> Floats:
        self.sharing.mix(t)
        self.beliefs[:] = self.model.space.project(self.beliefs)
        return self.beliefs[self.own.index]

    def update(self, t: int, record: Floats) -> None:
        x, tuning = self.beliefs, self.tuning
        gradient, g, jacobian = self.oracle(x, record)
        growth = tuning.horizon**tuning.exponent
        self.duals[:] = tuning.dual_scale * growth * np.maximum(g, 0.0) * (t > 1)
        d = gradient * self.private + self.whole.contract(jacobian, self.duals)
        require_finite(d, g, self.whole)
        x -= tuning.primal_scale / growth * d.reshape(x.shape)

    def prepare(self) -> None:
        model, count = self.model, len(self.hood.agents)
        self.sharing = self.averaging(model.start, model.space)
        self.beliefs = self.sharing.rows
        self.duals = np.zeros((count, model.constraints))
        self.whole = model.everything(count)
        self.oracle = model.oracle(self.whole)
        private = np.zeros(self.beliefs.shape)
        private[self.own.index] = 1
        self.private = private.ravel()

    def multipliers(self, t: int) -> Floats:
        return self.duals

    def state(self) -> State:
        return super().state() | {"duals": Rows(self.hood.agents, self.duals)}

    @classmethod
    def scale_steps(cls, settings: Settings, scales: Scales) -> tuple[float, float]:
        am = _A * max(scales.constraints, 1)
        loss_gradient = scales.cost_gradient / scales.agents**0.5
        if not isinstance(settings.step_scale, str):
            steepest = max(loss_gradient, scales.constraint_gradient if scales.constraints else 0)
            return settings.step_scale / (am * steepest**2), 1.0
        # The printed rule, in units in which D and the gradients of l_i and g are 1.
        return scales.diameter / (am * loss_gradient), scales.dual / scales.agents**0.5
