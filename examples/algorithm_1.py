"""Algorithm 1 of the DOPBC paper, written as your own algorithm would be: plain, and vectorised.

Both give the actions of `--algorithm dopbc --step-scale 1 --dual-max 10`:

    mpirun -n 4 python -m mpi_dopbc --algorithm algorithm_1.py:Plain --set exponent=0.5
"""

import numpy as np

from mpi_dopbc import Agent


class Plain(Agent):
    def __init__(self, me, exponent=0.5, dual_max=10.0):
        self.me, self.dual_max, self.alpha = me, dual_max, me.rounds**-exponent
        self.x, self.dual = me.start.copy(), np.zeros(me.constraints)

    def send(self, t):
        return np.r_[self.x, self.dual]

    def act(self, t, inbox):
        self.x, self.dual = np.split(inbox.average(), [self.me.dimension])
        return self.x[self.me.block]

    def update(self, t, feedback):
        x, own = self.x, self.me.block
        d = feedback.cost_gradient(x) + self.dual @ feedback.constraint_jacobian(x)
        self.dual = np.clip(self.dual + self.alpha * feedback.constraint(x), 0, self.dual_max)
        x[own] = self.me.set.project(x[own] - self.alpha * d[own])


class Rows(Agent, vectorised=True):
    per_agent = "x", "dual"  # the state, which has a row for each agent

    def __init__(self, me, exponent=0.5, dual_max=10.0):
        self.me, self.dual_max, self.alpha = me, dual_max, me.rounds**-exponent
        self.x = np.tile(me.start, (len(me.index), 1))
        self.dual = np.zeros((len(me.index), me.constraints))

    def send(self, t):
        return np.hstack([self.x, self.dual])

    def act(self, t, inbox):
        self.x, self.dual = np.hsplit(inbox.average(), [self.me.dimension])
        return self.x[self.me.block]

    def update(self, t, feedback):
        x, own = self.x, self.me.block
        d = feedback.cost_gradient(x)
        d += np.einsum("am,amd->ad", self.dual, feedback.constraint_jacobian(x))
        self.dual = np.clip(self.dual + self.alpha * feedback.constraint(x), 0, self.dual_max)
        x[own] = self.me.set.project(x[own] - self.alpha * d[own])
