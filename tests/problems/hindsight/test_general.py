"""A user's problem's optimum: the general solve, its time limit, and what a problem can give."""

import itertools
import logging
import re
import threading

import cvxpy as cp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import mpi_dopbc
from mpi_dopbc import Ball, Box, ConvexSet, FixedSumBox, InputError, L1Ball, Problem, progress
from mpi_dopbc.network.load import load_topology
from mpi_dopbc.problems.catalogue import build_problem
from mpi_dopbc.problems.hindsight import budget, conic, solve
from mpi_dopbc.problems.hindsight.polyhedron import Polyhedron
from mpi_dopbc.problems.hindsight.solve import best_fixed_action
from mpi_dopbc.problems.instance import ProblemInputs

D, T = 12, 8
MIXING = np.random.default_rng(0).normal(size=(D, D)) / D**0.5
TARGETS = np.random.default_rng(1).normal(size=(T, D))
CUBE = [Box(-1, 1, 4)] * 3, lambda x: [cp.abs(x) <= 1]
NEW_SETS = (
    [
        FixedSumBox(0, [1, 0.3, 0, 1], 1),
        L1Ball(np.zeros(4), 0.5),
        ConvexSet(Ball(np.zeros(4), 0.3).project, 4, cvxpy=lambda x: [cp.norm(x) <= 0.3]),
    ],
    lambda x: [
        *(x[:4] >= 0, x[:4] <= np.array([1, 0.3, 0, 1]), cp.sum(x[:4]) == 1),
        *(cp.norm1(x[4:8]) <= 0.5, cp.norm(x[8:]) <= 0.3),
    ],
)
LOSSES = {  # the function, a subgradient, and the same for CVXPY
    "squares": (lambda v: v @ v, lambda v: 2 * v, cp.sum_squares),
    "absolute": (lambda v: abs(v).sum(), np.sign, cp.norm1),
    "linear": (np.sum, np.ones_like, cp.sum),
}


def fitting(loss="squares", region=CUBE, dtype=np.float64, leave_out=()):
    """Return a problem of fitting targets under an l1 budget, and its optimum from CVXPY."""
    (value, slope, expression), (sets, inside), mixing = LOSSES[loss], region, dtype(MIXING)
    members = {
        "sets": sets,
        "constraints": 1,
        "feedback": lambda _, t, rng: TARGETS[t - 1],
        "cost": lambda _, x, r: value(mixing @ dtype(x) - dtype(r)),
        "cost_gradient": lambda _, x, r: slope(mixing @ dtype(x) - dtype(r)) @ mixing,
        "constraint": lambda _, x, r: abs(dtype(x)).sum() - dtype(1.75),
        "constraint_jacobian": lambda _, x, r: np.sign(x),
    }
    x = cp.Variable(D)
    total = sum(expression(MIXING @ x - target) for target in TARGETS)
    best = cp.Problem(cp.Minimize(total), [cp.norm1(x) <= 1.75, *inside(x)]).solve(cp.CLARABEL)
    return type("Fit", (Problem,), {k: v for k, v in members.items() if k not in leave_out}), best


def solved(problem, **how):
    """Return the outcome of the solve, and the total cost of its action."""
    instance = build_problem(problem, ProblemInputs(lambda n: load_topology("ring", agents=n)), {})
    model, records = instance.model, instance.stream.records(1, T)
    best = best_fixed_action(model, lambda: iter([records]), **how)
    if best.action is None:
        return best, None
    f, g = model.values_at(best.action, records)
    assert g.max() < 1e-5
    assert_allclose(model.space.project(best.action), best.action, atol=1e-9)
    return best, f.sum()


@pytest.mark.parametrize("region", [CUBE, NEW_SETS], ids=["cube", "new sets"])
@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 1e-6), (np.float32, 1e-5)])
def test_the_general_solve_matches_cvxpy(loss, region, dtype, error):
    problem, expected = fitting(loss, region, dtype)
    best, cost = solved(problem)
    assert cost == pytest.approx(expected, rel=error)
    assert best.status == "optimal" or (dtype is np.float32 and "in float32" in best.status)


@pytest.mark.parametrize("loss", ["squares", "absolute"])
def test_without_derivatives(loss):
    problem, expected = fitting(loss, leave_out=("cost_gradient", "constraint_jacobian"))
    best, cost = solved(problem)
    assert best.status == "optimal"
    assert cost == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("loss", ["squares", "absolute"])
def test_an_equation_written_as_two_constraints(loss, dtype):
    row, x = dtype(MIXING[0]), cp.Variable(D)
    members = {
        "constraints": 2,
        "constraint": lambda _, x, r: dtype([1, -1]) * (row @ dtype(x) - dtype(0.7)),
        "constraint_jacobian": lambda _, x, r: [row, -row],
    }
    best, cost = solved(type("Balanced", (fitting(loss, dtype=dtype)[0],), members))
    total = sum(LOSSES[loss][2](MIXING @ x - target) for target in TARGETS)
    expected = cp.Problem(cp.Minimize(total), [row @ x == 0.7, cp.abs(x) <= 1]).solve(cp.CLARABEL)
    assert best.status == "optimal"
    assert cost == pytest.approx(expected, rel=1e-6)


def test_a_problem_that_is_too_large_is_skipped_unless_there_is_no_time_limit(monkeypatch):
    monkeypatch.setattr(solve, "LARGEST", D - 1)
    problem, expected = fitting()
    advice = "skipped: .* up to 11 values without --hindsight-seconds inf; .* cvxpy_cost"
    assert re.match(advice, solved(problem)[0].status)
    assert solved(problem, seconds=np.inf)[1] == pytest.approx(expected, rel=1e-6)


@pytest.fixture
def ticking(monkeypatch):
    """Make a second pass at each look at the clock."""
    clock = itertools.count()
    for module in (budget, progress):
        monkeypatch.setattr(module, "monotonic", lambda: next(clock))


@pytest.mark.usefixtures("ticking")
@pytest.mark.parametrize("seconds", [100, 400, 1200])
def test_at_its_time_limit_it_gives_a_feasible_action_and_a_true_bound(seconds, caplog):
    problem, expected = fitting("absolute", NEW_SETS)
    with caplog.at_level(logging.INFO, "mpi_dopbc"):
        best, cost = solved(problem, seconds=seconds)
    bound = re.match(r"inaccurate: it may be up to (\S+) .* time limit of .* ran out", best.status)
    assert 0 < cost - expected <= T * float(bound[1])
    assert re.search(r"a round above the optimum; \d+% of its limit is used", caplog.text)


@pytest.mark.usefixtures("ticking")
def test_with_no_time_it_says_what_would_help():
    best, _ = solved(fitting()[0], seconds=2)
    assert re.match(
        "failed: .* time limit of 2 s ran out; a problem can give cvxpy_cost", best.status
    )


def test_without_a_time_limit_the_clock_changes_nothing(request):
    problem, _ = fitting("absolute", NEW_SETS)
    quick, _ = solved(problem)
    request.getfixturevalue("ticking")
    slow, _ = solved(problem)
    assert slow.status == "optimal"
    assert np.array_equal(slow.action, quick.action)


@pytest.mark.parametrize(("limit", "most"), [("MOST_PASSES", 20), ("MOST_OPERATIONS", 4e5)])
def test_at_its_limit_of_work_it_gives_a_true_bound_and_seconds_lift_it(monkeypatch, limit, most):
    monkeypatch.setattr(budget, limit, most)
    problem, expected = fitting("absolute", NEW_SETS)
    best, cost = solved(problem)
    bound = re.match(r"inaccurate: it may be up to (\S+) .* limit of work", best.status)
    assert 0 < cost - expected <= T * float(bound[1])
    assert solved(problem, seconds=np.inf)[0].status == "optimal"


@pytest.mark.usefixtures("ticking")
def test_a_wide_box_is_not_blamed_when_the_time_runs_out():
    problem, _ = fitting("absolute", ([Box(-1e9, 1e9, 4)] * 3, lambda x: []))
    assert re.match(
        "inaccurate: .* time limit of 300 s ran out", solved(problem, seconds=300)[0].status
    )


def test_a_solver_that_cannot_be_interrupted_is_left_behind_at_a_stop():
    release = threading.Event()
    with progress.stoppable(lambda: "SIGTERM"), pytest.raises(progress.Stopped):
        conic.in_thread(release.wait, 30)
    release.set()


def in_cvxpy(problem, budget=1.75, weight=1):
    members = {
        "cvxpy_cost": lambda _, x, rows: weight * sum(cp.sum_squares(MIXING @ x - r) for r in rows),
        "cvxpy_constraints": lambda _, x, rows: [cp.norm1(x) <= budget],
    }
    return type("Expressed", (problem,), members)


def test_expressions_over_the_new_sets():
    problem, expected = fitting(region=NEW_SETS)
    best, cost = solved(in_cvxpy(problem))
    assert (best.status, best.solver) == ("optimal", "Clarabel")
    assert cost == pytest.approx(expected, rel=1e-7)
    tight = type("Tight", (problem,), {"constraint": lambda _, x, r: abs(x).sum() - 0.9})
    assert solved(in_cvxpy(tight, budget=0.9))[0].status.startswith("infeasible")


def test_where_clarabel_gives_up_the_general_solve_takes_over(monkeypatch):
    def give_up(*args, **options):
        raise cp.SolverError

    problem, expected = fitting()
    monkeypatch.setattr(cp.Problem, "unpack_results", give_up)
    best, cost = solved(in_cvxpy(problem))
    assert (best.status, best.solver) == ("optimal", "SLSQP")
    assert cost == pytest.approx(expected, rel=1e-7)


def test_expressions_that_cannot_be_used_or_disagree_are_pointed_out():
    def warnings(problem):
        result = mpi_dopbc.run(problem=problem, rounds=T)
        assert result.hindsight_cost == pytest.approx(expected, rel=1e-6)
        return "\n".join(result.summary["warnings"])

    problem, expected = fitting()
    assert "cvxpy" not in warnings(in_cvxpy(problem))
    assert "cvxpy_cost disagrees" in warnings(in_cvxpy(problem, weight=0.5))
    assert "cvxpy_constraints disagrees" in warnings(in_cvxpy(problem, budget=9))
    # Round 1's trial points cannot tell this budget from the true one, but the solution can.
    lax = warnings(in_cvxpy(problem, budget=1.76))
    assert "the solution under cvxpy_constraints breaks constraint 0 by 0.01" in lax
    problem.sets = [ConvexSet(item.project, 4) for item in problem.sets]
    assert "cvxpy_cost is not used" in warnings(in_cvxpy(problem))


@pytest.mark.parametrize(
    ("members", "cause"),
    [
        ({"cvxpy_cost": lambda _, x, rows: x}, r"returned shape \(12,\), not one CVXPY expression"),
        ({"cvxpy_cost": lambda _, x, rows: -cp.norm(x)}, "not convex by CVXPY's rules"),
        ({"cvxpy_cost": lambda _, x, rows: x.nothing}, "cvxpy_cost raised AttributeError"),
        ({"cvxpy_constraints": lambda _, x, rows: [cp.sum(x)]}, "not a constraint such as"),
        ({"cvxpy_constraints": Problem.cvxpy_constraints}, "needs cvxpy_constraints too"),
        ({"cvxpy_cost": Problem.cvxpy_cost}, "needs cvxpy_cost too"),
    ],
)
def test_faulty_expressions_are_refused_before_the_run(members, cause):
    problem, _ = fitting(leave_out=["cost_gradient"])
    with pytest.raises(InputError, match=cause):
        mpi_dopbc.run(problem=type("Faulty", (in_cvxpy(problem),), members))


@pytest.mark.parametrize(
    ("given", "status"),
    [
        (np.full(D, 0.1), "optimal"),
        (np.full(D, 0.5), "failed: .* breaks constraint 0 by 4.25 in round 1"),
        (np.full(D, 2.0), "failed: .* outside the sets"),
        (np.full(D, np.nan), "failed: .* outside the sets"),
        ([0], r"failed: hindsight_optimum returned shape \(1,\)"),
    ],
)
def test_a_given_optimum_is_used_if_it_is_feasible(given, status):
    problem, _ = fitting(leave_out=["cost_gradient"])
    best, _ = solved(type("Solved", (problem,), {"hindsight_optimum": lambda _, rows: given}))
    assert re.match(status, best.status)
    assert np.array_equal(best.action, given if status == "optimal" else None)


def test_a_problem_may_decline_to_give_its_optimum():
    problem, expected = fitting()
    _, cost = solved(type("Declines", (problem,), {"hindsight_optimum": lambda _, rows: None}))
    assert cost == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("seed", range(5))
def test_the_nearest_point_of_a_growing_polyhedron_meets_the_kkt_conditions(seed):
    rng, shape = np.random.default_rng(seed), Polyhedron(6, lambda work: None)
    for _ in range(8):
        target, scaling = 5 * rng.normal(size=6), np.eye(6) + 0.3 * rng.normal(size=(6, 6))
        shape.aim(target, scaling)
        shape.add(rng.normal(size=(40, 6)), rng.uniform(0.5, 1, 40), np.zeros((40, 6)))
        shape.settle()
        slack = shape.limits - shape.rows @ shape.point
        assert slack.min() > -1e-9
        pull = np.linalg.solve(scaling, target - shape.point)
        assert scipy.optimize.nnls((shape.rows[slack < 1e-9] @ scaling).T, pull)[1] < 1e-7
    assert shape.conflict is None
    shape.add(np.array([target, -target]), np.array([1, -1.001]), np.zeros((2, 6)))
    shape.settle()
    rows, limits, _ = shape.conflict  # by Farkas' lemma, they add up to 0 <= a negative number
    assert_allclose(rows.sum(axis=0), 0, atol=1e-9)
    assert limits.sum() < 0
