"""On a cost with kinks, the general solve says `optimal` only within its stated tolerance."""

import cvxpy as cp
import numpy as np
import pytest

import mpi_dopbc
from mpi_dopbc import L1Ball, Problem


class Deviations(Problem):
    """Least absolute deviations on l1 balls, a kind of set that only the bundle method takes."""

    def __init__(self, seed, size):
        rng = np.random.default_rng(seed)
        self.sets = [L1Ball(np.zeros(size), size / 2)] * 3
        self.matrix = rng.normal(size=(6 * size, 3 * size)) * np.geomspace(0.01, 1, 3 * size)
        self.target = self.matrix @ rng.uniform(-0.5, 0.5, 3 * size) + rng.normal(0, 0.1, 6 * size)

    def cost(self, x, record):
        return np.abs(self.matrix @ x - self.target).sum()

    def cost_gradient(self, x, record):
        return np.sign(self.matrix @ x - self.target) @ self.matrix


@pytest.mark.parametrize(("seed", "size"), [(0, 4), (1, 8), (2, 12)])
def test_an_optimal_answer_is_within_the_tolerance_of_cvxpy(seed, size):
    problem = Deviations(seed, size)
    result = mpi_dopbc.run(problem=problem, rounds=1)
    assert (result.hindsight_status, result.summary["hindsight_solver"]) == ("optimal", "bundle")
    x = cp.Variable(3 * size)
    balls = [cp.norm1(x[first : first + size]) <= size / 2 for first in range(0, 3 * size, size)]
    best = cp.Problem(cp.Minimize(cp.norm1(problem.matrix @ x - problem.target)), balls)
    # The cost is convex, so it is highest at a corner: no lower than at this one.
    corner = np.tile(np.eye(size)[-1] * size / 2, 3)
    spread = problem.cost(corner, None) - best.solve(cp.CLARABEL)
    assert result.hindsight_cost == pytest.approx(best.value, abs=1e-5 * spread)
