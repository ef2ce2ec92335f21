"""The hindsight optimum where solvers go wrong: bad scaling, steep functions and kinks."""

import re

import cvxpy as cp
import networkx as nx
import numpy as np
import pytest

import mpi_dopbc
from mpi_dopbc import Ball, Box, Problem, Simplex
from mpi_dopbc.problems.hindsight import conic, solve

from instances import saved

C = np.arange(1.0, 5)


def optimum(**options):
    """Return the hindsight cost of a run of one round, or its status if that is not optimal."""
    result = mpi_dopbc.run(rounds=1, **options)
    status = result.hindsight_status
    return result.hindsight_cost if status == "optimal" else status.partition(":")[0]


def problem(sets, f, df, g=None, dg=None):
    members = {"sets": sets, "cost": lambda _, x, r: f(x), "cost_gradient": lambda _, x, r: df(x)}
    if g:
        members["constraints"] = 1
        members["constraint"] = lambda _, x, r: g(x)
        members["constraint_jacobian"] = lambda _, x, r: dg(x)
    return type("Given", (Problem,), members)


@pytest.mark.parametrize(("lower", "upper"), [(0, 1e3), (0, 1e9), (-1e9, 1e9), (-1e20, 1e20)])
def test_a_box_far_wider_than_need_be(tmp_path, lower, upper):
    arrays = {"Q": np.eye(4), "c": -np.ones(4), "lower": lower, "upper": upper, "blocks": [2, 2]}
    arrays["A"] = np.outer([1, -1], np.ones(4))
    assert optimum(**saved(tmp_path, arrays | {"b": [2, 0]})) == pytest.approx(-1.5, rel=1e-6)
    # Across 0 and this wide, the solver may give up before it can tell.
    verdicts = ("infeasible", "failed") if lower else ("infeasible",)
    assert optimum(**saved(tmp_path, arrays | {"b": [2, -2.1]})) in verdicts


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_the_units_of_x_do_not_matter(tmp_path, unit):
    arrays = {"Q": np.eye(4) / unit**2, "c": -C / unit, "A": np.ones((1, 4)) / unit, "b": [4]}
    arrays |= {"lower": 0, "upper": 3 * unit, "blocks": [2, 2]}
    assert optimum(**saved(tmp_path, arrays)) == pytest.approx(-31 / 3)  # at (0, 1, 4, 7) / 3


def test_a_constraint_that_fixed_values_meet_up_to_rounding(tmp_path):
    box = {"lower": [0.1, 0.2, 0], "upper": [0.1, 0.2, 1], "blocks": [2, 1]}
    arrays = box | {"c": [0, 0, -1], "A": [[1, 1, 0]], "b": [0.3]}
    assert optimum(**saved(tmp_path, arrays)) == pytest.approx(-1)


def test_one_link_far_slower_than_the_rest_is_as_good_as_none():
    """With the chord left out, the two ways round the ring are all the paths there are."""
    ring = nx.Graph((i, (i + 1) % 6, {"capacity": 1e10, "weight": 1}) for i in range(6))
    with_chord = ring.copy()
    with_chord.add_edge(0, 3, capacity=9600, weight=100)
    without = optimum(graph=ring, problem="routing")
    assert optimum(graph=with_chord, problem="routing") == pytest.approx(without, rel=1e-5)


class Disc(Ball):
    pass


class Shares(Simplex):
    pass


OPEN = [Box(1e-9, 1)] * 2
CASES = {
    "1 / x": (problem(OPEN, sum, np.ones_like, lambda x: sum(1 / x) - 8, lambda x: -(x**-2)), 0.5),
    "log": (
        problem(OPEN, sum, np.ones_like, lambda x: -sum(np.log(x)) - 2, lambda x: -1 / x),
        2 / np.e,
    ),
    "1 / x, infeasible": (
        problem(OPEN, sum, np.ones_like, lambda x: sum(1 / x) - 1, lambda x: -(x**-2)),
        "infeasible",
    ),
    "exp cost": (
        problem([Box(0, 100, 2)] * 2, lambda x: sum(np.exp(x)) - C @ x, lambda x: np.exp(x) - C),
        sum(C - C * np.log(C)),
    ),
    "exp constraint": (
        problem(
            [Box(0, 50)] * 4,
            lambda x: -sum(x),
            lambda x: -(C**0),
            lambda x: sum(np.exp(x)) - 4 * np.e,
            np.exp,
        ),
        -4,
    ),
    "L1 cost": (
        problem([Box(-5, 5, 2)] * 2, lambda x: 1 + sum(abs(x - C)), lambda x: np.sign(x - C)),
        1,
    ),
    "L1 ball": (
        problem(
            [Box(-2, 2, 2)] * 2, lambda x: -C @ x, lambda x: -C, lambda x: sum(abs(x)) - 1, np.sign
        ),
        -4,
    ),
    "a kind of ball": (problem([Disc([0, 0], 1)] * 2, C.dot, lambda x: C), -(5**0.5) - 5),
    "a kind of simplex": (problem([Shares(2)] * 2, C.dot, lambda x: C), 4),
}


@pytest.mark.parametrize("name", CASES)
def test_closed_forms(name):
    given, expected = CASES[name]
    assert optimum(problem=given) == pytest.approx(expected, abs=2e-5)


def test_a_constraint_with_many_kinks_against_a_linear_program():
    rng, x = np.random.default_rng(0), cp.Variable(8)
    a, b, c = rng.normal(size=(12, 8)), rng.normal(size=12), rng.normal(size=8)
    misfit, box = cp.norm1(a @ x - b), cp.abs(x) <= 1
    least = cp.Problem(cp.Minimize(misfit), [box]).solve(cp.CLARABEL)
    best = cp.Problem(cp.Minimize(c @ x), [box, misfit <= 1.05 * least]).solve(cp.CLARABEL)
    for limit, expected in ((1.05 * least, best), (0.95 * least, "infeasible")):
        given = problem(
            [Box(-1, 1, 4)] * 2,
            c.dot,
            lambda _: c,
            lambda y, limit=limit: sum(abs(a @ y - b)) - limit,
            lambda y: np.sign(a @ y - b) @ a,
        )
        assert optimum(problem=given) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("offset", [0, 1e8])
@pytest.mark.parametrize("wide", [1e4, 1e9, 1e20])
def test_a_minimax_fit_with_one_wide_box(wide, offset):
    rng, x = np.random.default_rng(3), cp.Variable(6)
    a, b = rng.normal(size=(12, 6)) / 6**0.5, 1 + rng.normal(size=12)
    fit = cp.Problem(cp.Minimize(cp.norm_inf(a @ x - b)), [x[:4] >= -1, x[:4] <= 2])

    def slope(y):
        worst = abs(a @ y - b).argmax()
        return np.sign(a[worst] @ y - b[worst]) * a[worst]

    sets = [Box(-1, 2, 4), Box(-wide, wide, 2)]
    given = problem(sets, lambda y: offset + abs(a @ y - b).max(), slope)
    assert optimum(problem=given) - offset == pytest.approx(fit.solve(cp.CLARABEL), abs=1e-6)


@pytest.mark.parametrize("place", [0, 1])
@pytest.mark.parametrize("power", [1, 2])
def test_an_optimum_of_exactly_0_in_a_wide_box(place, power):
    given = problem(
        [Box(-1e9, 3e9, 2)] * 2,
        lambda x: sum(abs(x - place * C) ** power),
        lambda x: power * np.sign(x - place * C) * abs(x - place * C) ** (power - 1),
    )
    assert optimum(problem=given) == pytest.approx(0, abs=1e-7)


def test_clarabels_word_is_not_taken_for_a_poor_answer(tmp_path, monkeypatch):
    """With loose tolerances it says "solved" of a rough point, and the dual bound shows that."""
    monkeypatch.setattr(conic, "_ATTEMPTS", [(1e-2, 0.5)])
    arrays = {"Q": np.eye(4), "c": -C, "A": np.ones((1, 4)), "b": [40], "blocks": [2, 2]}
    options = saved(tmp_path, arrays | {"lower": 0, "upper": 3})
    assert optimum(**options) == pytest.approx(-14.5)  # from the bundle method
    monkeypatch.setattr(solve, "LARGEST", 3)
    result = mpi_dopbc.run(rounds=1, dynamic_regret=True, **options)
    bound = re.match(r"inaccurate: it may be up to (\S+)", result.hindsight_status)
    assert 1e-4 < result.hindsight_cost + 14.5 <= float(bound[1])
    assert result.summary["dynamic_status"].startswith("inaccurate: in 1 of 1 rounds")
