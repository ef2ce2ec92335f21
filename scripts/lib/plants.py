"""The manual's `Plants` problem, plain and vectorised, for the benchmark of a user's own code."""

import numpy as np

from mpi_dopbc import Box, Problem


class Plants(Problem):
    constraints = 1

    def __init__(self, agents, cap=0.25):
        self.sets, self.dirt, self.cap = (
            [Box(0, 1)] * agents,
            np.linspace(0, 1, agents),
            cap * agents,
        )

    def feedback(self, t, rng):
        return [len(self.sets) * (0.8 + 0.1 * rng.normal())]

    def cost(self, x, record):
        return (x.sum() - record[0]) ** 2

    def cost_gradient(self, x, record):
        return np.full(len(x), 2 * (x.sum() - record[0]))

    def constraint(self, x, record):
        return [self.dirt @ x - self.cap]

    def constraint_jacobian(self, x, record):
        return [self.dirt]


class ManyPlants(Plants, vectorised=True):
    def cost(self, x, record):
        return (x.sum(axis=1) - record[0]) ** 2

    def cost_gradient(self, x, record):
        return 2 * (x.sum(axis=1, keepdims=True) - record[0])

    def constraint(self, x, record):
        return x @ self.dirt[:, None] - self.cap

    def constraint_jacobian(self, x, record):
        return self.dirt
