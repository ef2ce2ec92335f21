"""The decision-sharing method of Yuan, Proutiere and Shi (2022)."""

from __future__ import annotations

from typing import Any

import numpy as np

from mpi_dopbc.algorithms.averaging import averaging_warnings, kind_of_averaging
from mpi_dopbc.algorithms.base import AgentBatch, ByAgent, Method, RankLoad, RunContext, Tuning
from mpi_dopbc.algorithms.feedback import require_finite
from mpi_dopbc.algorithms.scales import Scales
from mpi_dopbc.arrays import Floats, batches
from mpi_dopbc.comm.links import Neighbourhood
from mpi_dopbc.errors import rows_from
from mpi_dopbc.settings import Settings

_A = 2  # the source asks for any a > 1


class YuanAgents(AgentBatch):
    """Agent i holds a copy x_i of the whole decision and a private loss l_i. No dual is sent.

        x_i      =  P(sum_j W_ij y_j)
        lambda_i =  T^c [g_t(x_i)]+,  and 0 in round 1
        y_i      =  x_i - beta (grad l_i(x_i) + sum_k lambda_ik grad g_kt(x_i))

    with beta = 1 / (a m G^2 T^c). The private loss is the agent's term of a separable f_t, and the
    agent executes its own block of its copy. The source's analysis has constraints that are fixed.
    """

    rows: ByAgent  # a row is y_i, and x_i once it is mixed
    duals: ByAgent

    def send(self, t: int) -> Any:
        return self.sharing.send(t, self.rows)

    def act(self, t: int, inbox: Any) -> Floats:
        self.rows = self.model.space.project(self.sharing.mix(self.rows, inbox))
        return self.rows[self.own.index]

    def update(self, t: int, record: Floats) -> None:
        tuning, growth = self.tuning, self.tuning.horizon**self.tuning.exponent
        for some, own, whole, oracle in self._batches:
            x = self.rows[some]
            with rows_from(some.start):
                gradient, g, jacobian = oracle(x, record)
                self.duals[some] = tuning.dual_scale * growth * np.maximum(g, 0.0) * (t > 1)
                d = whole.contract(jacobian, self.duals[some]).reshape(x.shape)
                d[own.index] += gradient.reshape(x.shape)[own.index]
                require_finite(d.ravel(), g, whole)
            x -= tuning.primal_scale / growth * d

    def __init__(self, context: RunContext, tuning: Tuning, near: Neighbourhood) -> None:
        super().__init__(context, tuning, near)
        model, count = context.model, len(near.agents)
        self.sharing = kind_of_averaging(context)(context, near, model.start)
        self.form, self.rows = self.sharing.form, np.tile(model.start, (count, 1))
        self.duals = np.zeros((count, model.constraints))
        # All the derivatives at a point can take d^2 numbers, so a batch of agents goes at a time.
        groups = batches(count, model.dimension * max(model.dimension, model.constraints))
        wholes = {size: model.everything(size) for size in {g.stop - g.start for g in groups}}
        oracles = {size: (whole, model.oracle(whole)) for size, whole in wholes.items()}
        self._batches = [
            (some, model.blocks(near.agents[some]), *oracles[some.stop - some.start])
            for some in groups
        ]

    def beliefs(self) -> Floats:
        return self.rows

    def multipliers(self, t: int) -> Floats:
        return self.duals


class Yuan(Method):
    step_rules = ("constant",)
    needs_separable = True
    averages_beliefs = True

    def start(
        self, context: RunContext, tuning: Tuning, neighbourhood: Neighbourhood
    ) -> AgentBatch:
        return YuanAgents(context, tuning, neighbourhood)

    def scale_steps(self, settings: Settings, scales: Scales) -> tuple[float, float]:
        am = _A * max(scales.constraints, 1)
        loss_gradient = scales.cost_gradient / scales.agents**0.5
        if not isinstance(settings.step_scale, str):
            steepest = max(loss_gradient, scales.constraint_gradient if scales.constraints else 0)
            return settings.step_scale / (am * steepest**2), 1.0
        # The printed rule, in units in which D and the gradients of l_i and g are 1.
        return scales.diameter / (am * loss_gradient), scales.dual / scales.agents**0.5

    def message_bytes(self, context: RunContext, tuning: Tuning) -> tuple[int, int]:
        return kind_of_averaging(context).message_bytes(context, context.model.dimension)

    def numbers_held(self, context: RunContext, tuning: Tuning, load: RankLoad) -> float:
        copies = 2 * load.agents  # for the projection
        rows = kind_of_averaging(context).rows_held(context, load) + copies
        return context.model.dimension * (rows + 2 * context.model.constraints)

    def warnings(self, context: RunContext) -> list[str]:
        return averaging_warnings(context)
