"""Online consensus ADMM, with two exchanges a round, on a regression without bounds.

Each agent j keeps a variable z_j for its neighbourhood, and each neighbour i must agree with it:
x_i = z_j, with the penalty rho W_ij. ADMM's step in z is then one average of the points. A second
average brings each agent the z of its neighbours, from which it updates the sum u_i of its scaled
duals. The step in x linearises the round's loss, and is damped by a proximal term.

    python -m mpi_dopbc --problem consensus_admm.py:Regression --algorithm consensus_admm.py:Admm
"""

import numpy as np

from mpi_dopbc import Agent, Box, CommonProblem


class Admm(Agent, exchanges=2):
    """`reply` is left as it is: it sends on the first exchange's average, which is z_i."""

    def __init__(self, me, rho=2.0):
        self.me, self.rho = me, rho
        self.belief, self.u = me.start, np.zeros(me.dimension)

    def send(self, t):
        return self.belief

    def act(self, t, inbox):
        self.z = inbox.average()
        self.u = self.u + self.belief - self.z
        return self.belief

    def update(self, t, feedback):
        x, damping = self.belief, t**0.5
        pull = self.rho * (self.z - self.u) + damping * x - feedback.cost_gradient(x)
        self.belief = self.me.set.project(pull / (self.rho + damping))


class Regression(CommonProblem, vectorised=True):
    """Least squares, where the agents' samples follow different laws. A row is (a, b)."""

    def __init__(self, agents, dimension=8):
        self.agents, self.set = agents, Box(-np.inf, np.inf, dimension)

    def feedback(self, t, rng):
        a = rng.uniform(-1, 1, (self.agents, self.set.size))
        return np.c_[a, a.sum(axis=1) + np.linspace(-1, 1, self.agents) * a[:, 0]]

    def cost(self, x, rows):
        return ((rows[:, :-1] * x).sum(axis=1) - rows[:, -1]) ** 2 / 2

    def cost_gradient(self, x, rows):
        return ((rows[:, :-1] * x).sum(axis=1) - rows[:, -1])[:, None] * rows[:, :-1]
