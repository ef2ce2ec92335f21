"""A primal-dual push-sum method for constraints that couple all agents, on changing one-way links.

Agent i knows only its own terms f_i and g_i of the cost and of the constraint sum_i g_i(x_i) <= 0.
It tracks the mean of the g_i, and holds a dual. It pushes equal shares of both, and of a weight, to
the out-neighbours of the round. Dividing by the weight undoes the bias of an unbalanced graph. The
rule is in the manner of Li, Yi and Xie (2021).

    python -m mpi_dopbc --problem coupled_push_sum.py:Supply \
        --algorithm coupled_push_sum.py:CoupledPushSum \
        --topology one-peer-exponential --directed --link-failure 0.3
"""

import numpy as np

from mpi_dopbc import Agent, Box, SeparableProblem


class CoupledPushSum(Agent):
    """The step is t^-1/2, and the dual leaks at the rate `leak` t^-1/4."""

    def __init__(self, me, leak=0.1):
        self.me, self.leak = me, leak
        self.x, self.weight = me.start[me.block], np.ones(1)
        self.dual, self.tracker, self.last_g = np.zeros((3, me.constraints))

    def send(self, t):
        shares = 1 + len(self.me.at(t).out_neighbours)
        self.kept = np.r_[self.weight, self.dual, self.tracker] / shares
        return self.kept

    def act(self, t, inbox):
        total = self.kept + sum(message.value for message in inbox)
        self.weight, self.dual, self.tracker = np.split(total, [1, 1 + self.me.constraints])
        return self.x

    def update(self, t, feedback):
        own, step, price = feedback.own, t**-0.5, self.dual / self.weight
        g = own.constraint(self.x)
        self.tracker, self.last_g = self.tracker + g - self.last_g, g
        direction = own.cost_gradient(self.x) + price @ own.constraint_jacobian(self.x)
        self.x = self.me.set.project(self.x - step * direction)
        ascent = self.tracker / self.weight - self.leak * t**-0.25 * self.dual
        self.dual = np.maximum(self.dual + step * ascent, 0)


class Supply(SeparableProblem):
    """Generators together meet a demand. An agent's row is its price and its local demand."""

    constraints = 1

    def __init__(self, agents):
        self.sets = [Box(0, 1)] * agents

    def feedback(self, t, rng):
        agents = len(self.sets)
        prices = np.linspace(0.1, 0.9, agents) + rng.uniform(-0.1, 0.1, agents)
        return np.c_[prices, np.linspace(0.7, 0.1, agents)]

    def cost(self, x, row):
        return row[0] * x[0] + x[0] ** 2

    def cost_gradient(self, x, row):
        return row[0] + 2 * x

    def constraint(self, x, row):
        return row[1] - x

    def constraint_jacobian(self, x, row):
        return [[-1.0]]
