"""The experiment in section 4 of Yuan, Proutiere and Shi (2022), as one study.

Six agents fit one linear model in a box, each from its own samples, over a directed network that
changes in every round. The paper only draws its graphs, so these are others that meet its
assumptions: each is balanced, and any two in a row are strongly connected.

    python yuan_2022.py
"""

import networkx as nx
import numpy as np

import mpi_dopbc
from mpi_dopbc import Ball, CommonProblem

SIDE, TRUTH = 0.15, np.array([1.0, 1.0, 0.0, 0.0])


class Regression(CommonProblem):
    """The loss is (a'x - b)^2 / 2 + rho |x|^2, and the constraints say that |x_k| <= 0.15."""

    agents, constraints = 6, 8
    set = Ball(np.zeros(4), 2 * SIDE)  # the smallest ball that holds the box

    def __init__(self, rho=0.0):
        self.rho = rho

    def feedback(self, t, rng):
        a = rng.uniform(-1, 1, (self.agents, 4))
        return np.c_[a, a @ TRUTH + rng.normal(size=self.agents)]

    def cost(self, x, row):
        return (row[:4] @ x - row[4]) ** 2 / 2 + self.rho * (x @ x)

    def cost_gradient(self, x, row):
        return (row[:4] @ x - row[4]) * row[:4] + 2 * self.rho * x

    def constraint(self, x, row):
        return np.concatenate([-x, x]) - SIDE

    def constraint_jacobian(self, x, row):
        return np.vstack([-np.eye(4), np.eye(4)])

    def cvxpy_cost(self, x, records):
        import cvxpy as cp

        rows = records.reshape(-1, 5)
        errors = rows[:, :4] @ x - rows[:, 4]
        return cp.sum_squares(errors) / 2 + self.rho * len(rows) * cp.sum_squares(x)

    def cvxpy_constraints(self, x, records):
        return [x >= -SIDE, x <= SIDE]


TRIANGLES = nx.DiGraph([(0, 1), (1, 2), (2, 0), (3, 4), (4, 5), (5, 3)])
PAIRS = nx.DiGraph([(i, (i + 3) % 6) for i in range(6)])
# An agent hears one other in a round, so the paper's rule gives each of the two a weight of 1/2.
WEIGHTS = sum(nx.to_numpy_array(graph, range(6)).T for graph in (TRIANGLES, PAIRS)) / 2


def study(rounds=(2000, 8000), seeds=(0, 1, 2), **options):
    return mpi_dopbc.compare(
        graph=[[TRIANGLES, PAIRS]],  # one graph that changes
        directed=True,
        weights=WEIGHTS,
        problem=Regression,
        algorithm=["yuan2022", "yuan2022-bandit"],
        step_exponent=[0.5, 0.75],
        set={"gradient_bound": 1},  # G in the printed steps, which the paper does not state
        rounds=list(rounds),
        seed=list(seeds),
        **options,
    )


if __name__ == "__main__":
    print(study(jobs=2, out="yuan-2022"))
