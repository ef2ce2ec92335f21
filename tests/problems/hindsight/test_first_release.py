"""A problem of the first release may have a helper whose name later became that of a hook."""

import cvxpy as cp
import numpy as np
import pytest

import mpi_dopbc
from mpi_dopbc import Box, Problem


class Plain(Problem):
    """The best fixed action is 1/4 in each place, which costs 4 / 144 a round."""

    sets, constraints = [Box(0, 1)] * 4, 1

    def cost(self, x, record):
        return ((x - 1 / 3) ** 2).sum()

    def cost_gradient(self, x, record):
        return 2 * (x - 1 / 3)

    def constraint(self, x, record):
        return x.sum() - 1

    def constraint_jacobian(self, x, record):
        return np.ones(4)


HELPERS = [
    ("hindsight_optimum", lambda self: np.full(4, 1 / 4), "raised TypeError"),
    ("hindsight_optimum", lambda self, rounds: rounds / 36, "returned shape"),
    ("hindsight_optimum", lambda self, records: np.full(4, 1 / 3), "breaks constraint 0"),
    ("cost_gradient_block", lambda self, x, agent: 2 * x[agent], "raised TypeError"),
    ("cost_gradient_block", lambda self, x, record, agent: x[agent] - 1 / 3, "disagrees"),
    ("constraint_jacobian_block", lambda self, agent, x, record: np.ones(4), "returned shape"),
    ("cvxpy_cost", lambda self, x: cp.sum_squares(x - 1 / 3), "needs cvxpy_constraints"),
    ("cvxpy_constraints", lambda self, x: [x >= 0], "needs cvxpy_cost"),
]


def run(problem):
    return mpi_dopbc.run(problem=problem, rounds=9, dynamic_regret=True, report=False)


@pytest.mark.parametrize(("name", "helper", "fault"), HELPERS)
def test_a_helper_changes_no_number_and_a_warning_says_why_it_is_no_hook(name, helper, fault):
    result = run(type("WithHelper", (Plain,), {name: helper}))
    assert result.cost == run(Plain).cost
    assert (result.hindsight_status, result.hindsight_cost) == ("optimal", pytest.approx(1 / 4))
    assert result.summary["dynamic_regret"] == pytest.approx(result.regret)
    [warning] = [line for line in result.summary["warnings"] if f"{name} is not used" in line]
    assert fault in warning


@pytest.mark.parametrize("value", [np.zeros(4), property(lambda self: 1 / 0)])
def test_an_attribute_that_is_no_method_is_no_hook(value):
    result = run(type("WithValue", (Plain,), {"hindsight_optimum": value}))
    assert result.hindsight_cost == pytest.approx(1 / 4)
