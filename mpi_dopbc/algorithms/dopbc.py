"""DOPBC, Algorithm 1 of Pan, Lei, Zuo, Bian and Li, and the variants that swap one of its parts."""

from __future__ import annotations

from typing import ClassVar

import numpy as np

from mpi_dopbc.algorithms.base import Algorithm
from mpi_dopbc.algorithms.feedback import Gradients, TwoPoint, require_finite
from mpi_dopbc.algorithms.scales import Scales
from mpi_dopbc.algorithms.steps import Adaptive, Constant, Decaying
from mpi_dopbc.arrays import Floats, State
from mpi_dopbc.settings import Settings
from mpi_dopbc.sharing.base import Sharing
from mpi_dopbc.sharing.relay import Relay

_ZERO = np.zeros(())  # NumPy takes longer over a Python float than over the arithmetic


class Dopbc(Algorithm):
    """Agent i holds a belief x_i of the joint action and a dual lambda_i. In round t:

        x_i, lambda_i <- sum_j W_ij (x_j, lambda_j)                          consensus
        a_i           =  [x_i]_i                                             action
        d_i           =  grad_i f_t(x_i) + sum_k lambda_ik grad_i g_kt(x_i)  pseudo-gradient
        [x_i]_i       <- P_Xi([x_i]_i - alpha_t d_i)                         primal update
        lambda_i      <- P_[0, L](lambda_i + alpha_t g_t(x_i))               dual update

    with d_i and g_t taken at the mixed belief, and alpha_t = T^-c in the paper.
    """

    step_rules: ClassVar[tuple[str, ...]] = ("constant", "decaying", "adaptive")
    averages_beliefs = True
    feedback_kind: ClassVar[type[Gradients]] = Gradients
    beliefs: Floats

    def act(self, t: int) -> Floats:
        self.sharing.mix(t)  # consensus
        return self.beliefs[self.own.index]  # action

    def update(self, t: int, record: Floats) -> None:
        x, duals, own, step = self.beliefs, self.duals, self.own, self.step
        gradient, g, jacobian = self.feedback.linearise(t, x, record)
        step.observe(gradient, jacobian)
        prices, ascent = self.penalty(step.multipliers(t, duals), g)
        d = gradient + own.contract(jacobian, prices)  # pseudo-gradient
        require_finite(d, g, own)
        # The primal update, of the own block alone, and the dual update.
        x[own.index] = self.feedback.project(t + 1, x[own.index] - step.primal(t, d) * d)
        np.minimum(np.maximum(duals + step.dual(t) * ascent, _ZERO), step.dual_max, out=duals)

    @staticmethod
    def penalty(multipliers: Floats, g: Floats) -> tuple[Floats, Floats]:
        """Return the weights of the constraints' gradients, and the dual's direction."""
        return multipliers, g

    def prepare(self) -> None:
        model, adaptive = self.model, self.tuning.rule == "adaptive"
        d, m = model.dimension, model.constraints
        tail = np.zeros(m + adaptive * Adaptive.shared_sums(m))
        self.sharing = self.share(np.r_[self.feedback_kind.start(model), tail])
        self.beliefs, self.duals, sums = np.split(self.sharing.rows, [d, d + m], axis=1)
        self.feedback = self.feedback_kind(
            model, self.hood.agents, self.own, self.own_space, self.settings.seed
        )
        self.step = (
            Adaptive(self.tuning, model, self.own, self.own_space, sums)
            if adaptive
            else {"constant": Constant, "decaying": Decaying}[self.tuning.rule](self.tuning)
        )

    def share(self, first_row: Floats) -> Sharing:
        return self.averaging(first_row, self.model.space)

    def multipliers(self, t: int) -> Floats:
        return self.step.multipliers(t, self.duals)

    def state(self) -> State:
        return super().state() | self.step.state()

    @classmethod
    def scale_steps(cls, settings: Settings, scales: Scales) -> tuple[float, float]:
        given = None if isinstance(settings.step_scale, str) else settings.step_scale
        if settings.step == "adaptive":
            # News that is h rounds old calls for steps 1 / sqrt(h) as large, and for 1 / h where
            # each late round overshoots a constraint. Averaging damps the primal step by itself.
            delay = scales.hops if scales.constraints else scales.hops**0.5
            primal = 1.0 if cls.averages_beliefs else 1 / delay
            return (given or 1.0) * primal, (given or 1.0) / scales.hops**0.5
        if given:
            return given, given
        # Averaging spreads an owner's move over N copies, so the step is N times larger, as far as
        # one step still stays within the set.
        gain = float(scales.agents if cls.averages_beliefs else 1)
        if settings.step == "constant" and settings.rounds:
            gain = min(gain, settings.rounds**settings.step_exponent)
        return gain * scales.primal / 2, scales.dual

    @classmethod
    def default_dual_max(cls, settings: Settings, scales: Scales) -> float | None:
        return np.inf if settings.step == "adaptive" else 100 * scales.multiplier


class RectifiedDopbc(Dopbc):
    """Algorithm 1 on [g]+ in place of g, with no bound on the dual. The messages are the same."""

    @staticmethod
    def penalty(multipliers: Floats, g: Floats) -> tuple[Floats, Floats]:
        return multipliers * (g > 0), np.maximum(g, 0.0)

    @classmethod
    def default_dual_max(cls, settings: Settings, scales: Scales) -> float | None:
        return np.inf


class BanditDopbc(Dopbc):
    """Algorithm 1 with each derivative estimated from two values."""

    feedback_kind = TwoPoint


class RelayedDopbc(RectifiedDopbc):
    """The rectified dual and adaptive steps, on blocks that are relayed rather than averaged."""

    step_rules = ("adaptive", "constant", "decaying")
    averages_beliefs = False

    def share(self, first_row: Floats) -> Sharing:
        return Relay(self.hood, first_row, self.model.sizes)
