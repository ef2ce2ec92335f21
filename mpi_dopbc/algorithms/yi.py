"""The primal-dual method of Yi, Li, Xie and Johansson (2020), and its bandit form (2021)."""

from __future__ import annotations

from typing import ClassVar

import numpy as np

from mpi_dopbc.algorithms.base import Algorithm
from mpi_dopbc.algorithms.feedback import Gradients, TwoPoint, require_finite
from mpi_dopbc.algorithms.scales import Scales
from mpi_dopbc.arrays import Floats, Rows, State
from mpi_dopbc.problems.sets import Product
from mpi_dopbc.settings import Settings
from mpi_dopbc.sharing.base import Sharing


class Yi(Algorithm):
    """For f = sum f_i(x_i) and g = sum g_i(x_i). Only the duals q are sent. With J = grad g_i:

        q_i  <- sum_j W_ij q_j
        x_i+ =  P(x_i - t^-c (grad f_i + J' q_i))
        q_i  <- [q_i + t^(c-1) (g_i + J (x_i+ - x_i) - t^-c q_i)]+

    An agent evaluates g where all the others stay at the start z. Its own term is then
    g_i(x_i) = g(x_i, z) - (1 - 1/N) g(z), which gives each agent an equal part of the constant.
    """

    step_rules = ("decaying",)
    needs_separable = True
    feedback_kind: ClassVar[type[Gradients]] = Gradients

    def act(self, t: int) -> Floats:
        self.sharing.mix(t)
        return self.x

    def update(self, t: int, record: Floats) -> None:
        own, q, tuning = self.own, self.sharing.rows, self.tuning
        self.points[own.index] = self.x
        gradient, g, jacobian = self.feedback.linearise(t, self.points, record)
        g = g - self.others * self.model.values_under(self.start[None], record)[1]
        d = gradient + own.contract(jacobian, q)
        require_finite(d, g, own)
        c = tuning.exponent
        moved = self.feedback.project(t + 1, self.x - tuning.primal_scale * t**-c * d)
        ahead = g + own.total(jacobian * (moved - self.x)[:, None])
        q[:] = np.maximum(q + t ** (c - 1) * (tuning.dual_scale * ahead - t**-c * q), 0.0)
        self.x[:] = moved

    def prepare(self) -> None:
        model, hood = self.model, self.hood
        self.start = self.feedback_kind.start(model)
        self.points = np.tile(self.start, (len(hood.agents), 1))
        self.x = self.start[self.own.columns]
        self.others = 1 - 1 / len(model.sets)
        self.feedback = self.feedback_kind(
            model, hood.agents, self.own, self.own_space, self.settings.seed
        )
        if model.constraints:
            self.sharing = self.averaging(np.zeros(model.constraints), Product())
        else:
            self.sharing = Sharing(hood, np.zeros((len(hood.agents), 0)))

    def multipliers(self, t: int) -> Floats:
        return self.sharing.rows

    def state(self) -> State:
        return super().state() | {"x": Rows(self.own.columns, self.x)}

    @classmethod
    def scale_steps(cls, settings: Settings, scales: Scales) -> tuple[float, float]:
        if not isinstance(settings.step_scale, str):
            return settings.step_scale, settings.step_scale
        return scales.primal, scales.agents * scales.dual  # each agent adds 1 / N of g


class BanditYi(Yi):
    """The same, with each derivative estimated from two values."""

    feedback_kind = TwoPoint
