"""The update rule: one projected step an epoch, on an exponential penalty."""

from __future__ import annotations

from typing import Any

import numpy as np

from mpi_dopbc.algorithms.base import Learners, Situation, Tuning
from mpi_dopbc.algorithms.epochs.couriers import Resending, Timetable
from mpi_dopbc.algorithms.feedback import require_finite
from mpi_dopbc.algorithms.sinha_vaze import LARGEST_EXPONENT
from mpi_dopbc.algorithms.state import ByAgent, SameOnAllRanks
from mpi_dopbc.algorithms.steps import AdaGrad
from mpi_dopbc.arrays import Flags, Floats
from mpi_dopbc.comm.links import Neighbourhood
from mpi_dopbc.comm.messages import Arrays, Arrival


class EpochLearners(Learners):
    """Every agent plays its block of x throughout an epoch of L rounds, while the blocks are
    relayed. At the epoch's end each knows x, and has kept the L records. It computes

        Q_k   += sum over the epoch of [g_kt(x)]+
        mu_k   = K (G_f / G_g) (exp(Q_k / (2 B G_g)) - 1)
        gamma  = sum over the epoch of grad f_t(x) + sum_k mu_k 1[g_kt(x) > 0] grad g_kt(x)

    in its own block, and takes AdaGrad's step along gamma. All find the same Q, so it is not sent.
    An agent that sleeps through a round leaves that round out of its sums.
    """

    form = Arrays()
    rows: ByAgent  # each agent's copy of x
    queues: ByAgent
    records: SameOnAllRanks  # of this epoch
    slept: ByAgent  # in which of its rounds
    blocks_missed: ByAgent  # at the ends of all epochs

    def send(self, t: int) -> Any:
        return self.courier.send(t, self.rows)

    def act(self, t: int, inbox: list[Arrival]) -> Floats:
        self.courier.take_in(inbox, self.rows)
        return self.rows[self.own.index]

    def update(self, t: int, record: Floats) -> None:
        epochs_done, place = divmod(t - 1, self._epoch)
        self.records[place], self.slept[:, place] = record, self._asleep
        if place == self._epoch - 1:
            self._end_epoch(t)
            self.blocks_missed += self.courier.end_epoch(epochs_done + 1)

    def _end_epoch(self, t: int) -> None:
        own, m = self.own, self.model.constraints
        gradients, jacobians = np.zeros(self.own_space.size), np.zeros((self.own_space.size, m))
        for record, awake in zip(self.records, ~self.slept.T, strict=True):
            gradient, g, jacobian = self._oracle(self.rows, record)
            require_finite(gradient, g, own)
            broken = (g > 0) & awake[:, None]
            self.queues += g * broken
            gradients += gradient * awake[own.rows]
            jacobians += jacobian * broken[own.rows]
        gamma = gradients + own.contract(jacobians, self.multipliers(t))
        require_finite(gamma, self.queues, own)
        step = self.adagrad.step(gamma, self.tuning.primal_scale * self.adagrad.diameters)
        self.rows[own.index] = self.own_space.project(self.rows[own.index] - step * gamma)

    def multipliers(self, t: int) -> Floats:
        exponents = np.minimum(self.tuning.dual_scale * self.queues, LARGEST_EXPONENT)
        return self._price * np.expm1(exponents)

    def __init__(self, situation: Situation, tuning: Tuning, near: Neighbourhood) -> None:
        super().__init__(situation, tuning, near)
        model, count, given = situation.model, len(near.agents), tuning.constants
        self._epoch, self._oracle = int(given["epoch"]), model.oracle(self.own)
        self._price = given["gain"] * given["cost_gradient"] / given["constraint_gradient"]
        kind = Timetable if situation.conditions.reliable else Resending
        self.courier, self.adagrad = kind(situation, near, self._epoch), AdaGrad(self.own_space)
        self.rows = np.tile(model.start, (count, 1))
        self.queues, self.blocks_missed = np.zeros((count, model.constraints)), np.zeros(count)
        kept = min(self._epoch, situation.horizon)
        self.records = np.zeros((kept, situation.record_size))
        self.slept, self._asleep = np.zeros((count, kept), bool), np.zeros(count, bool)

    def beliefs(self) -> Floats:
        return self.rows

    def tallies(self) -> dict[str, float]:
        return {"blocks_missed": self.blocks_missed.sum()}

    def fall_asleep(self, asleep: Flags) -> None:
        self._asleep = asleep

    def wake(self) -> None:
        self._asleep = np.zeros_like(self._asleep)
