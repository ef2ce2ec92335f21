"""Boxes with infinite bounds: the steps that suit them, and optima that are known by hand."""

import cvxpy as cp
import numpy as np
import pytest

import mpi_dopbc
from mpi_dopbc import Agent, Box, CommonProblem, InputError, Problem, RunError

FREE, POSITIVE = Box(-np.inf, np.inf), Box(0, np.inf)


class Aim(Problem):
    sets, separable = (FREE, POSITIVE, Box(-np.inf, -2)), True

    def cost(self, x, record):
        return np.sum((x - [300, -1, -7]) ** 2)


def solved(sets, **methods):
    """Return the result of one round. The methods are functions of their first argument."""
    members = {name: staticmethod(lambda x, *_, f=f: f(x)) for name, f in methods.items()}
    members |= {"sets": sets, "constraints": int("constraint" in methods)}
    return mpi_dopbc.run(problem=type("Given", (Problem,), members), rounds=1, step="distance")


def test_a_run_starts_nearest_to_0_and_finds_the_optimum():
    result = mpi_dopbc.run(
        problem=Aim, algorithm="relay", step="distance", rounds=60, record_actions=True
    )
    assert result.actions[0].tolist() == [0, 0, -2]
    assert result.actions[-1] == pytest.approx([300, 0, -7], abs=0.1)
    assert result.hindsight_action == pytest.approx([300, 0, -7], abs=1e-3)


def test_a_given_step_is_that_of_a_box_which_is_never_met():
    class Wide(Aim):
        sets, start = (Box(-1e3, 1e3), Box(0, 1e3), Box(-1e3, -2)), (0, 0, -2)

    options = {"rounds": 9, "step_scale": 0.5, "record_actions": True, "hindsight": False}
    found, expected = (mpi_dopbc.run(problem=one, **options).actions for one in (Aim, Wide))
    np.testing.assert_allclose(found, expected, atol=1e-4)


def test_a_common_problem_needs_no_bounds():
    class Mean(CommonProblem):
        agents, set = 3, FREE

        def cost(self, x, row):
            return (x[0] - 10 * row) ** 2

    result = mpi_dopbc.run(problem=Mean, step="distance", rounds=3, dynamic_regret=True)
    assert result.summary["hindsight_cost"] == pytest.approx(600)
    assert result.summary["dynamic_regret"] == pytest.approx(result.summary["regret"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "--step-scale auto needs bounded .* use --step distance, or --step constant or"),
        ({"algorithm": "relay"}, "--step adaptive needs bounded .* use --step distance"),
        ({"algorithm": "yi2020"}, "use --step decaying with a number"),
        ({"step": "distance", "normalise": True}, "--normalise needs bounded"),
        ({"step": "distance", "trigger": 0.1}, "--trigger needs bounded"),
        *(
            ({"algorithm": name, "step_scale": 1}, "do not: dopbc, dopbc-rectified, relay, yi2020$")
            for name in ("dopbc-bandit", "yi2020-bandit", "relay-epochs", "sinha-vaze", "yuan2022")
        ),
    ],
)
def test_what_needs_a_diameter_is_refused_with_the_way_out(options, message):
    with pytest.raises(InputError, match=message):
        mpi_dopbc.run(problem=Aim, rounds=2, **options)


def test_a_start_or_an_action_beyond_the_one_bound_is_refused():
    class Outside(Agent):
        def __init__(self, me):
            pass

        def act(self, t, inbox):
            return [-3.0]

        def update(self, t, feedback):
            pass

    with pytest.raises(InputError, match="start is outside"):
        mpi_dopbc.run(problem=type("Start", (Aim,), {"start": [0, -1, -2]}))
    with pytest.raises((InputError, RunError), match="outside the agent's set"):
        mpi_dopbc.run(problem=Aim, algorithm=Outside, rounds=2)


@pytest.mark.parametrize(
    ("methods", "least"),
    [
        ({"cost": lambda x: (x[0] - 3e8) ** 2 + x[1] + 1}, 1),
        ({"cost": lambda x: x @ x, "constraint": lambda x: [4e4 - x.sum()]}, 8e8),
        ({"cost": lambda x: max(0, 5 - x.sum()) ** 2}, 0),  # flat for ever, beyond its minimum
        ({"cost": lambda x: (x[0] - 7) ** 2 + x[1], "hindsight_optimum": lambda x: [7, 0]}, 0),
    ],
)
def test_a_minimum_is_found_however_far_away(methods, least):
    summary = solved([FREE, POSITIVE], **methods).summary
    assert summary["hindsight_cost"] == pytest.approx(least, rel=1e-4, abs=1e-9)


def test_cvxpy_expressions_need_no_bounds():
    class Expressed(Aim):
        def cvxpy_cost(self, x, records):
            return len(records) * cp.sum_squares(x - np.array([300, -1, -7]))

    summary = mpi_dopbc.run(problem=Expressed, rounds=2, step="distance").summary
    assert (summary["hindsight_solver"], summary["hindsight_status"]) == ("Clarabel", "optimal")
    assert summary["hindsight_cost"] == pytest.approx(2, rel=1e-4)


@pytest.mark.parametrize(
    "cost",
    [
        lambda x: x[0] + x[1],
        lambda x: 1e-9 * x[0] + (x[1] - 1) ** 2 + 1,
        lambda x: -np.log1p(x[1]),
        lambda x: np.logaddexp(0, -x[0]) + (x[1] - 1) ** 2 + 1,
    ],
)
def test_a_cost_without_a_minimum_gives_no_number(cost):
    result = solved([FREE, POSITIVE], cost=cost)
    assert result.summary["hindsight_status"].startswith("unbounded: the cost has no minimum")
    assert result.summary["regret"] is None
    assert result.hindsight_action is None
    assert any("no minimum" in line for line in result.summary["warnings"])
