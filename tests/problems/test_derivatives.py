"""A user's derivatives: whole, by block, or left to finite differences."""

import pickle
from collections import Counter

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import mpi_dopbc
from mpi_dopbc import Ball, Box, ConvexSet, FixedSumBox, InputError, L1Ball, Problem, Product
from mpi_dopbc.algorithms.catalogue import ALGORITHMS
from mpi_dopbc.network.load import load_topology
from mpi_dopbc.problems.catalogue import build_problem
from mpi_dopbc.problems.instance import ProblemInputs

from instances import OF_BLOCKS

USAGE = np.random.default_rng(0).random((2, 6))
BLOCKS = [slice(0, 2), slice(2, 2), slice(2, 3), slice(3, 6)]


class Bare(Problem):
    sets, constraints = [Box(0, 1, 2), Product(), Box(-1, 2), Box(0, 1, 3)], 2

    def feedback(self, t, rng):
        return rng.normal(size=6)

    def cost(self, x, record):
        return np.exp(record @ x)

    def constraint(self, x, record):
        return USAGE @ x**2 - 1


def gradient(x, record):
    return np.exp(record @ x) * record


class Whole(Bare):
    def cost_gradient(self, x, record):
        return gradient(x, record)

    def constraint_jacobian(self, x, record):
        return 2 * USAGE * x


class Sparse(Whole):
    def constraint_jacobian(self, x, record):
        return scipy.sparse.csr_array(2 * USAGE * x)


class ByBlock(Bare):
    def cost_gradient_block(self, x, record, agent):
        return gradient(x, record)[BLOCKS[agent]]

    def constraint_jacobian_block(self, x, record, agent):
        return (2 * USAGE * x)[:, BLOCKS[agent]]


class Both(Whole, ByBlock):
    pass


def build(problem):
    return build_problem(problem, ProblemInputs(lambda n: load_topology("ring", agents=n)), {})


@pytest.mark.parametrize("problem", [Bare, Whole, Sparse, ByBlock, Both])
def test_every_way_gives_the_true_derivatives_whole_and_by_block(problem):
    instance = build(problem)
    model, record = pickle.loads(pickle.dumps(instance.model)), instance.stream.records(1, 1)[0]
    assert instance.warnings == []
    assert sum("finite differences" in note for note in instance.notes) == 2 * (problem is Bare)
    # Inside, at two corners, and outside the set, where a belief may stray.
    points = np.array([np.full(6, 0.3), model.space.lower, model.space.upper, np.full(6, -1.2)])
    for selection in (model.everything(4), model.blocks(np.array([3, 1, 0, 2]))):
        slopes, g, jacobian = model.oracle(selection)(points, record)
        rows, columns = selection.rows, selection.columns
        expected = np.array([gradient(x, record) for x in points])
        assert_allclose(slopes, expected[rows, columns], rtol=1e-7)
        assert_allclose(jacobian, 2 * USAGE.T[columns] * points[rows, columns, None], atol=1e-8)
        assert_allclose(g, points**2 @ USAGE.T - 1)


@pytest.mark.parametrize(
    ("problem", "expected"),
    [
        (Both, {"cost_gradient_block": 1, "constraint_jacobian_block": 1, "constraint": 1}),
        (Bare, {"cost": 2 * 2 + 1, "constraint": 2 * 2 + 2}),
    ],
)
def test_an_agent_works_out_its_own_block_alone(problem, expected, monkeypatch):
    model, calls = build(problem).model, Counter()
    for name in [name for name in vars(Problem) if name.startswith(("cost", "constraint"))]:
        if callable(method := getattr(model.problem, name)):
            spy = lambda *args, name=name, method=method: calls.update([name]) or method(*args)  # noqa: E731
            monkeypatch.setattr(model.problem, name, spy)
    model.oracle(model.blocks(np.array([0])))(np.full((1, 6), 0.5), np.ones(6))
    assert calls == expected


def test_differences_stay_within_the_bounds_and_skip_what_is_fixed():
    class Entropy(Problem):
        sets = (Box([0, 0, 0], [1, 1, 0]),)

        def cost(self, x, record):
            assert x.min() >= 0
            assert x.max() <= 1
            return np.sum(x**2.5)

    model = build(Entropy).model
    slopes = model.oracle(model.everything())(np.array([[0.0, 1, 0]]), np.empty(0))[0]
    assert_allclose(slopes, [0, 2.5, 0], atol=1e-7)


@pytest.mark.parametrize(
    "cost",
    [
        lambda _, x, r: float(np.exp(np.float32(r) @ np.float32(x))),
        lambda _, x, r: np.exp(r @ np.float32(x)),
        lambda _, x, r: np.float32(np.exp(r @ x)),
    ],
    ids=["throughout", "input", "output"],
)
def test_float32_is_noticed_and_gets_longer_steps(cost):
    instance = build(type("Single", (Bare,), {"cost": cost}))
    assert instance.notes[-1].startswith("cost: computed in float32")
    model, x, record = pickle.loads(pickle.dumps(instance.model)), np.full(6, 0.3), np.ones(6)
    slopes = model.oracle(model.everything())(x[None], record)[0]
    assert_allclose(slopes, gradient(x, record), rtol=1e-4)


def test_at_a_kink_the_hindsight_solve_gets_a_true_subgradient():
    """Plain differences of max(x) at a tie give a half in each place, which is none."""

    class Highest(Problem):
        sets = (Box(0, 1, 5),)

        def cost(self, x, record):
            return x.max()

    slopes = build(Highest).model.tangents("cost")(np.full(5, 0.5), np.empty(0)).slopes
    assert_allclose(np.sort(slopes[:, 0]), [0, 0, 0, 0, 1], atol=1e-5)


def test_a_wrong_block_is_named_even_beside_a_right_whole():
    class Wrong(Both):
        def cost_gradient_block(self, x, record, agent):
            return super().cost_gradient_block(x, record, agent) * (agent != 2)

    class Misshapen(ByBlock):
        def constraint_jacobian_block(self, x, record, agent):
            return USAGE

    assert [line.split()[0] for line in build(Wrong).warnings] == ["cost_gradient_block"]
    with pytest.raises(InputError, match=r"block returned shape \(2, 6\), not \(2, 3\)"):
        build(Misshapen)


def test_a_derivative_may_be_an_attribute():
    problem = Bare()
    problem.cost_gradient = gradient
    assert [note.partition(":")[0] for note in build(problem).notes] == ["constraint_jacobian"]


SETS = [
    FixedSumBox(0, [1, 0.5, 0, 1], 1),
    L1Ball([0, 0], 1),
    ConvexSet(lambda x: np.r_[Ball([0, 0], 1).project(x[:2]), 0.5], 3),
]


@pytest.mark.parametrize(
    ("algorithm", "step"),
    [(name, step) for name in OF_BLOCKS for step in ALGORITHMS[name].step_rules],
)
def test_every_method_and_step_learns_on_the_new_sets_by_differences(algorithm, step):
    target, space = np.array([2, 0, 0, 0, 1, 2, 2, 2, 0.5]), Product(*SETS)

    class Pull(Problem):
        sets, constraints, separable = SETS, 1, True

        def cost(self, x, record):
            return np.sum((x - target) ** 2)

        def constraint(self, x, record):
            return x[0] + x[5] - 1.5

    options = {"algorithm": algorithm, "step": step, "record_actions": True, "hindsight": False}
    result = mpi_dopbc.run(problem=Pull, rounds=40, **options)
    assert_allclose(space.project(result.actions), result.actions, atol=1e-9)
    assert result.series["cost"][-5:].mean() < result.series["cost"][0]


def test_bandit_probes_stay_in_the_new_sets():
    points, space = [], Product(*SETS)

    class Edge(Problem):
        sets = (space,)

        def cost(self, x, record):
            points.append(x)
            return x @ np.arange(9)

        def cost_gradient(self, x, record):
            return np.arange(9)

    mpi_dopbc.run(problem=Edge, algorithm="dopbc-bandit", rounds=200, hindsight=False)
    assert_allclose(space.project(np.array(points)), points, atol=1e-9)
    assert np.median(np.array(points) @ np.arange(9)) < space.centre @ np.arange(9) - 5
