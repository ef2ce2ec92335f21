"""Each round's own optimum, against solving each round apart with CVXPY or in closed form."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from mpi_dopbc import Box, Problem
from mpi_dopbc.network.load import load_topology
from mpi_dopbc.problems.catalogue import PROBLEMS, build_problem
from mpi_dopbc.problems.hindsight.dynamic import per_round_optima
from mpi_dopbc.problems.hindsight.solve import best_fixed_action
from mpi_dopbc.problems.instance import ProblemInputs
from mpi_dopbc.progress import Stopped, stoppable

from instances import budget_qp, random_qp, saved

TIGHT = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-11)


def rounds_of(problem, rounds, data=None, agents=4):
    request = ProblemInputs(lambda fixed: load_topology("ring", agents=fixed or agents), data)
    instance = build_problem(problem, request, {})
    return instance.model, np.array(instance.stream.records(1, rounds))


def optima(model, records):
    costs = []
    found = per_round_optima(model, lambda: iter(np.array_split(records, 3)), costs.append)
    return found, costs


def assert_matches(found, costs, expected_costs, points):
    assert found.status == "optimal"
    assert_allclose(costs, expected_costs, rtol=1e-7, atol=1e-7)
    assert found.cost == pytest.approx(sum(expected_costs), rel=1e-7)
    hops = np.linalg.norm(np.diff(points, axis=0), axis=1)
    assert found.path_length == pytest.approx(hops.sum(), rel=1e-5)


def test_the_default_problem():
    model, records = rounds_of("least-squares", 70, agents=16)  # more than one program's worth
    coupling, usage = np.split(model._maps.T, [4])
    x, v, b = cp.Variable(64), cp.Parameter(64), cp.Parameter(2)
    cost = (cp.sum_squares(x - v) + cp.sum_squares(coupling @ (x - v))) / 2
    apart = cp.Problem(cp.Minimize(cost), [x >= 0, x <= 1, usage @ x <= b])
    expected, points = [], []
    for record in records:
        v.value, b.value = record[:64], record[-2:]
        expected.append(apart.solve(cp.CLARABEL, **TIGHT))
        points.append(x.value)
    assert_matches(*optima(model, records), expected, points)


def test_a_qp_in_which_every_term_changes(tmp_path):
    arrays = random_qp(3, rounds=12)
    arrays["Q"] = (arrays["Q"] + np.eye(9)) * np.linspace(0.5, 2, 12)[:, None, None]
    x, expected, points = cp.Variable(9), [], []
    for q, c, a, b in zip(*(arrays[name] for name in "QcAb"), strict=True):
        limits = [x >= arrays["lower"], x <= arrays["upper"], a @ x <= b]
        apart = cp.Problem(cp.Minimize(cp.quad_form(x, q) / 2 + c @ x), limits)
        expected.append(apart.solve(cp.CLARABEL, **TIGHT))
        points.append(x.value)
    assert_matches(*optima(*rounds_of("qp", 12, saved(tmp_path, arrays)["data"])), expected, points)


@pytest.mark.parametrize("name", [name for name in PROBLEMS if name != "qp"])
def test_every_built_in_problem_against_one_round_at_a_time(name):
    model, records = rounds_of(name, 4)
    found, costs = optima(model, records)
    assert found.status == "optimal"
    for cost, record in zip(costs, records[:, None], strict=True):
        alone = best_fixed_action(model, lambda record=record: iter([record]))
        assert cost == pytest.approx(model.values_at(alone.action, record)[0][0], rel=1e-6)


@pytest.mark.parametrize("upper", [1, 1e9])
def test_repeated_records_and_a_box_far_too_wide(tmp_path, upper):
    """Each of the four values is a quarter of the budget."""
    budgets = np.array([2, 2, 2, 1, 1, 3.0])
    data = saved(tmp_path, budget_qp(True, budgets) | {"upper": upper})["data"]
    points = np.outer(budgets / 4, np.ones(4))
    assert_matches(*optima(*rounds_of("qp", 6, data)), budgets**2 / 8 - budgets, points)


def test_the_first_infeasible_round_is_named(tmp_path):
    data = saved(tmp_path, budget_qp(True, [2, 2, 1, -1, 2, -1]))["data"]
    found, costs = optima(*rounds_of("qp", 6, data))
    assert found.status == "infeasible: no action is feasible in round 4"
    assert (found.cost, found.path_length, len(costs)) == (None, None, 3)


class Follow(Problem):
    """Two values follow t / 4, but their sum may not pass 2."""

    sets, constraints = [Box(0, 2)] * 2, 1

    def feedback(self, t, rng):
        return t / 4

    def cost(self, x, record):
        return np.sum((x - record) ** 2)

    def constraint(self, x, record):
        return x.sum() - 2


class FollowInCvxpy(Follow):
    def cvxpy_cost(self, x, records):
        return sum(cp.sum_squares(x - record) for record in records)

    def cvxpy_constraints(self, x, records):
        return [cp.sum(x) <= 2]


class FollowSolved(Follow):
    def hindsight_optimum(self, records):
        return [min(records.mean(), 1)] * 2


@pytest.mark.parametrize("problem", [Follow, FollowInCvxpy, FollowSolved])
def test_a_users_problem(problem):
    targets = np.arange(1, 8) / 4
    points = np.outer(np.minimum(targets, 1), [1, 1])
    assert_matches(*optima(*rounds_of(problem, 7)), 2 * np.maximum(targets - 1, 0) ** 2, points)


def test_a_fault_is_a_status_but_a_stop_is_raised():
    class Broken(FollowSolved):
        def hindsight_optimum(self, records):
            return [0, 0] if records[0] < 0.7 else 1 / 0

    found, _ = optima(*rounds_of(Broken, 5))
    assert found.failed
    assert found.status.startswith("failed: in round 3, hindsight_optimum raised ZeroDivisionError")
    with stoppable(lambda: "SIGTERM"), pytest.raises(Stopped):
        optima(*rounds_of("tracking", 5))
