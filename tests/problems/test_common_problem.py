"""A user's `CommonProblem`: its measures, its optimum in hindsight, and its mistakes."""

import common_transcriptions as plain
import cvxpy as cp
import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mpi_dopbc
from mpi_dopbc import Box, CommonProblem, InputError, Problem, RunError

from instances import Regression, regression_rows

RING = nx.cycle_graph(5)


def optimum(rows):
    """Return the least total loss under every constraint of these rows, from CVXPY directly."""
    x, rows = cp.Variable(3), rows.reshape(-1, 6)
    limits = [cp.sum(x) <= rows[:, 4].min(), cp.sum_squares(x) <= rows[:, 5].min()]
    loss = cp.sum_squares(rows[:, :3] @ x - rows[:, 3]) / 2
    return cp.Problem(cp.Minimize(loss), [*limits, cp.norm(x - plain.CENTRE) <= 1.5]).solve()


def test_every_point_is_scored_on_everybodys_rows():
    result = mpi_dopbc.run(RING, Regression, rounds=50, record_actions=True, dynamic_regret=True)
    rows, summary = regression_rows(50), result.summary
    costs, violation, net = plain.totals(result.actions, rows)
    assert (result.actions.shape, summary["form"]) == ((50, 5, 3), "common")
    assert result.hindsight_cost == pytest.approx(optimum(rows), rel=1e-6)
    assert_allclose(summary["agent_cost"], costs)
    assert result.regret == pytest.approx(costs.mean() - result.hindsight_cost)
    assert summary["worst_regret"] == pytest.approx(costs.max() - result.hindsight_cost)
    assert result.series["worst_regret"][-1] == summary["worst_regret"] > result.regret
    assert_allclose([result.violation, result.net_violation], [violation, net])
    assert violation.any()
    dynamic = sum(map(optimum, rows))
    assert summary["dynamic_regret"] == pytest.approx(costs.mean() - dynamic, rel=1e-5)
    offsets = result.actions - result.actions.mean(axis=1, keepdims=True)
    disagreement = np.sqrt((offsets**2).sum(axis=2).mean(axis=1))
    assert_allclose(result.series["disagreement"], disagreement, atol=1e-12)
    assert summary["disagreement"]["mean"] == pytest.approx(disagreement.mean())


class Differenced(Regression):
    cost_gradient, constraint_jacobian = Problem.cost_gradient, Problem.constraint_jacobian


class Expressed(Regression):
    def cvxpy_cost(self, x, records):
        assert records.shape[1:] == (5, 6)
        rows = records.reshape(-1, 6)
        return cp.sum_squares(rows[:, :3] @ x - rows[:, 3]) / 2

    def cvxpy_constraints(self, x, records):
        return [cp.sum(x) <= records[..., 4].min(), cp.sum_squares(x) <= records[..., 5].min()]


@pytest.mark.parametrize("kind", [Differenced, Expressed])
def test_derivatives_and_hooks_are_as_for_a_problem(kind):
    result, usual = (mpi_dopbc.run(RING, one, rounds=20) for one in (kind, Regression))
    assert (result.hindsight_status, result.summary["warnings"]) == ("optimal", [])
    assert (result.summary["hindsight_solver"] == "Clarabel") == (kind is Expressed)
    assert result.hindsight_cost == pytest.approx(optimum(regression_rows(20)), rel=1e-6)
    assert result.cost == pytest.approx(usual.cost, rel=1e-6)


def test_a_given_optimum_must_meet_every_agents_constraints():
    class Given(Differenced):
        def hindsight_optimum(self, records):
            return [records[0, :, 4].max(), 0, 0]

    status = mpi_dopbc.run(RING, Given, rounds=1).hindsight_status
    agent = regression_rows(1)[0, :, 4].argmin()
    assert status.startswith("failed")
    assert "breaks constraint 0 of agent" in status
    assert int(status.partition("of agent ")[2][0]) <= agent


def test_a_problem_that_reacts_gets_every_agents_point():
    class Reacting(Regression):
        def __init__(self):
            super().__init__()
            self.seen = []

        def observe(self, t, action):
            self.seen.append(action)

    result = mpi_dopbc.run("ring", Reacting(), rounds=6, record_actions=True)
    assert_allclose(result.problem.seen, result.actions)


class Line(CommonProblem):
    agents, set = 3, Box(-1, 1, 1)

    def cost(self, x, row):
        return (x[0] - row) ** 2


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"agents": None}, "needs `agents`"),
        ({"set": [Box(0, 1, 1)] * 3}, "needs `set`: the one action set"),
        ({"feedback": lambda *_: np.ones((2, 3))}, r"shape \(2, 3\), not a row for each of the 3"),
        ({"start": [0, 0, 0]}, "start must be 1 numbers"),
        ({"cost": lambda _, x, row: x[0] ** 2 + 1 / int(row - 2)}, "cost raised ZeroDivision"),
        ({"sets": [Box(0, 1, 1)] * 3}, "must not have `sets`"),
        ({"cost_gradient_block": lambda *_: 0}, "must not have `cost_gradient_block`"),
    ],
)
def test_mistakes_are_named_before_the_run(changes, message):
    with pytest.raises(InputError, match=message):
        mpi_dopbc.run("ring", type("Wrong", (Line,), changes), rounds=5)


def test_a_later_failure_names_the_agent_and_the_round():
    class Failing(Line):
        def feedback(self, t, rng):
            return [0, t, 0]

        def cost_gradient(self, x, row):
            return 2 * (x - row) + 0 / int(row - 4)

    with pytest.raises(RunError, match="agent 1, round 4: cost_gradient raised ZeroDivisionError"):
        mpi_dopbc.run("ring", Failing, rounds=9)


def test_wrong_gradients_are_warned_of_even_if_their_sum_is_right():
    class Wrong(Line):
        def cost_gradient(self, x, row):
            return 2 * (x - (2 - row))

    warnings = mpi_dopbc.run("ring", Wrong, rounds=3, hindsight=False).summary["warnings"]
    assert sum("cost_gradient disagrees" in line for line in warnings) == 1


def test_a_loss_that_drifts_outside_the_rows_is_refused_for_any_agent():
    class Drifting(Line):
        def __init__(self):
            self.targets = np.zeros(3)

        def feedback(self, t, rng):
            self.targets[2] += 0.05
            return super().feedback(t, rng)

        def cost(self, x, row):
            return (x[0] - self.targets[int(row)]) ** 2

    with pytest.raises(InputError, match="cost depends on more than x and the record"):
        mpi_dopbc.run("ring", Drifting, rounds=9)
