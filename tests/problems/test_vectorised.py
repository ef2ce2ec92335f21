"""Vectorised and separable classes, against the plain `Problem` that says the same."""

import pickle

import numpy as np
import pytest

import mpi_dopbc
from mpi_dopbc import Ball, Box, CommonProblem, InputError, Problem, RunError, SeparableProblem
from mpi_dopbc.algorithms.scales import measure
from mpi_dopbc.errors import RowError
from mpi_dopbc.network.load import load_for
from mpi_dopbc.problems.catalogue import build_problem
from mpi_dopbc.problems.instance import ProblemInputs
from mpi_dopbc.problems.normalised import normalised
from mpi_dopbc.settings import Settings

N = 3  # as many agents as coordinates or constraints, so that a wrong axis would broadcast
A = np.arange(18.0).reshape(3, 6) % 5 / 4
QUIET = {"rounds": 12, "record_actions": True}


class Drawn:
    constraints = 3

    def feedback(self, t, rng):
        return np.c_[np.arange(N), rng.uniform(0, 2, (N, 2))]


class Whole(Drawn, Problem):
    sets, separable = [Box(0, 1, 2), Ball([0, 0], 2), Box(-1, 3, 2)], True

    def cost(self, x, record):
        return np.sum((x - record[:, 1:].ravel()) ** 2)

    def constraint(self, x, record):
        return A @ x - record[:, 1].sum()


class WholeRows(Whole, vectorised=True):
    def cost(self, x, record):
        x -= record[:, 1:].ravel()  # in place, which must harm nothing
        return np.sum(x**2, axis=1)

    def constraint(self, x, record):
        return x @ A.T - record[:, 1].sum()


class WholeRowsWithSlopes(WholeRows):
    def cost_gradient(self, x, record):
        return 2 * (x - record[:, 1:].ravel())

    def constraint_jacobian(self, x, record):
        return A


class Parts(Drawn, SeparableProblem):
    sets, columns = Whole.sets, np.array(np.hsplit(A, N))

    def cost(self, x, row):
        return np.sum((x - row[..., 1:]) ** 2, axis=-1)

    def constraint(self, x, row):
        return np.einsum("...mk,...k->...m", self.slopes(x, row), x) - row[..., 1:2]

    def slopes(self, x, row):
        return self.columns[row[..., 0].astype(int)]


class PartsWithSlopes(Parts):
    constraint_jacobian = Parts.slopes

    def cost_gradient(self, x, row):
        return 2 * (x - row[..., 1:])


class PartsRows(Parts, vectorised=True):
    pass


class PartsRowsWithSlopes(PartsWithSlopes, vectorised=True):
    pass


class Shared(Drawn, CommonProblem):
    agents, set, columns = N, Box(-1, 1, 2), Parts.columns
    cost, constraint, slopes = Parts.cost, Parts.constraint, Parts.slopes


class SharedRows(Shared, vectorised=True):
    pass


class SharedRowsWithSlopes(SharedRows):
    cost_gradient, constraint_jacobian = PartsWithSlopes.cost_gradient, Parts.slopes


BLOCKS = [WholeRows, WholeRowsWithSlopes, Parts, PartsWithSlopes, PartsRows, PartsRowsWithSlopes]


def built(problem):
    inputs = ProblemInputs(lambda agents: load_for(Settings(), "ring", agents or N, N))
    instance = build_problem(problem, inputs, {})
    return instance.model, instance.stream.records(1, 4)


def assert_same(found, expected):
    for one, other in zip(found, expected, strict=True):
        assert one.shape == other.shape
        np.testing.assert_allclose(one, other, atol=1e-8)


@pytest.mark.parametrize("kind", [*BLOCKS, SharedRows, SharedRowsWithSlopes])
def test_every_way_to_evaluate_agrees_with_the_plain_class(kind):
    (model, records), (plain, _) = built(kind), built(Shared if issubclass(kind, Shared) else Whole)
    points, results = model.inner_points(4), []
    for one in (pickle.loads(pickle.dumps(model)), plain):
        actions = np.resize(points, (4, *one.action_shape))
        results.append(
            [
                *one.values(points, records),
                *one.values_under(points, records[1]),
                *one.values_at(points[0], records),
                *one.score(actions, records),
                *one.oracle(one.blocks(np.array([2, 0, 1])))(points[:3], records[2]),
                *one.oracle(one.blocks(np.array([1])))(points[:1], records[2]),
                *one.local.oracle(one.everything(4))(points, one.rows(records[0])[-1]),
                *one.local.oracle_by_rows(4)(points, np.array([one.rows(r)[-1] for r in records])),
            ]
        )
    assert_same(*results)


@pytest.mark.parametrize(
    ("kind", "plain", "options"),
    [
        (WholeRowsWithSlopes, Whole, {"algorithm": "relay", "keep_tightest": True}),
        (WholeRows, Whole, {"algorithm": "dopbc-bandit", "normalise": True}),
        (PartsWithSlopes, Whole, {"algorithm": "yi2020"}),
        (
            PartsRowsWithSlopes,
            Whole,
            {"algorithm": "yuan2022", "dynamic_regret": True, "rounds": 3},
        ),
        (SharedRowsWithSlopes, Shared, {"algorithm": "yuan2022", "normalise": True}),
    ],
)
def test_a_run_and_its_optimum_are_those_of_the_plain_class(kind, plain, options):
    found, expected = (mpi_dopbc.run(problem=one, **QUIET | options) for one in (kind, plain))
    np.testing.assert_allclose(found.actions, expected.actions, atol=1e-7)
    for key in ("cost", "hindsight_cost", "violation", "dynamic_regret"):
        assert found.summary.get(key, 0) == pytest.approx(expected.summary.get(key, 0), abs=1e-5)
    assert not [line for line in found.summary["warnings"] if "round 1" in line]


@pytest.mark.parametrize("normalise", [False, True])
@pytest.mark.parametrize("kind", [Whole, *BLOCKS, "tracking"])
def test_the_terms_add_up_to_the_functions(kind, normalise):
    model, records = built(kind)
    if normalise:
        model = normalised(model, measure(model, records[0], 1).units)
    x, agents = model.inner_points(1), np.array([2, 0, 1])
    terms, places = model.terms(agents), model.places(agents)
    f, g = terms.values(x[0, places], records[1])
    assert_same([f.sum(keepdims=True), g.sum(0, keepdims=True)], model.values(x, records[[1]]))
    gradient, _, jacobian = model.oracle(model.everything())(x, records[1])
    assert_same(terms.linearise(x[0, places], records[1]), [gradient[places], g, jacobian[places]])
    if kind in BLOCKS[2:]:
        np.testing.assert_array_equal(terms.rows(records[1]), records[1].reshape(N, 3)[agents])
    else:
        assert terms.rows(records[1]) is None


@pytest.mark.parametrize("kind", [PartsRows, Parts, Shared, SharedRowsWithSlopes])
def test_the_terms_are_the_users_own(kind):
    model, records = built(kind)
    x, rows = np.array([[0.2, 0.4], [0.6, 0.1]]), records[0].reshape(N, 3)[[2, 0]]
    terms = model.terms(np.array([2, 0]))
    g = [A[:, 4:] @ x[0] - rows[0, 1], A[:, :2] @ x[1] - rows[1, 1]]
    assert_same(terms.values(x.ravel(), records[0]), [((x - rows[:, 1:]) ** 2).sum(1), np.array(g)])
    slopes = [2 * (x - rows[:, 1:]).ravel(), np.array(g), A.T[[4, 5, 0, 1]]]
    assert_same(terms.linearise(x.ravel(), records[0]), slopes)
    np.testing.assert_array_equal(terms.rows(records[0]), rows)


def test_a_nonseparable_problem_has_no_terms():
    assert built("least-squares")[0].terms(np.arange(N)) is None


def test_blocks_may_differ_in_size_unless_they_are_vectorised():
    class Uneven(SeparableProblem):
        sets = (Box(0, 5, 2), Box(0, 5, 0), Box(0, 5))

        def cost(self, x, row):
            return np.sum((x - row - 1) ** 2)

    assert mpi_dopbc.run(problem=Uneven, rounds=2).hindsight_action == pytest.approx(
        [1, 1, 3], 1e-4
    )
    with pytest.raises(InputError, match="only if all blocks have one size"):
        built(type("Rows", (Uneven,), {}, vectorised=True))


class Square(Problem, vectorised=True):
    sets, constraints = [Box(0, 1)] * N, N

    def feedback(self, t, rng):
        return [t]

    def cost(self, x, record):
        return x.sum(axis=1) ** 2

    def constraint(self, x, record):
        return x - 1


@pytest.mark.parametrize(
    ("name", "function", "message"),
    [
        ("cost", lambda x: x.sum() ** 2, "cost mixes the rows"),
        ("cost", lambda x: 1e8 + x.mean(), "cost mixes the rows"),
        ("cost", lambda x: x[0].sum(), "cost mixes the rows"),
        ("cost", lambda x: x.sum(axis=0), "cost returned shape"),
        ("constraint", lambda x: x.cumsum(axis=0), "constraint mixes the rows"),
        ("constraint", lambda x: x.sum(axis=1), "constraint returned shape"),
        ("constraint", lambda x: x.T, "constraint returned shape"),
        ("cost_gradient", lambda x: 2 * x.sum(axis=1), "cost_gradient returned shape"),
        ("cost_gradient", lambda x: 2 * x.sum(axis=0), "cost_gradient mixes the rows"),
        ("constraint_jacobian", lambda x: x, "constraint_jacobian returned shape"),
        ("cost_gradient_block", lambda x: x, "must not have `cost_gradient_block`"),
    ],
)
def test_a_wrong_axis_is_refused_before_round_1(name, function, message):
    with pytest.raises(InputError, match=message):
        built(type("Wrong", (Square,), {name: lambda self, x, record: function(x)}))


def test_rows_that_mix_only_after_round_1_are_caught():
    class Later(Square):
        def cost(self, x, record):
            return x.sum(axis=1) + (record[0] - 1) * x.sum()

    with pytest.raises(RunError, match="round 2: cost mixes the rows"):
        mpi_dopbc.run(problem=Later, rounds=4)


def test_an_error_names_the_point_and_the_line():
    class Fussy(Square):
        def cost(self, x, record):
            if x.max() >= 2:
                raise ValueError("too far")
            return x.sum(axis=1)

    model, records = built(Fussy)
    with pytest.raises(RowError, match=r"cost raised .*test_vectorised.py, line") as caught:
        model.values_under(np.array([[0.0] * 3, [1] * 3, [2] * 3]), records[0])
    assert caught.value.row == 2


def test_a_wrong_derivative_gets_a_warning():
    class Halved(Square):
        def cost_gradient(self, x, record):
            return x.sum(axis=1, keepdims=True)

    warnings = mpi_dopbc.run(problem=Halved, rounds=1, hindsight=False).summary["warnings"]
    assert any("cost_gradient disagrees" in line for line in warnings)


def test_a_class_may_have_its_own_vectorised_and_init_subclass():
    class Base(Whole):
        vectorised = True

        def __init_subclass__(cls, vectorised=None):
            cls.told = vectorised

    class Mine(Base, vectorised=True):
        pass

    (model, records), (plain, _) = built(Mine), built(Whole)
    points = model.inner_points(2)
    assert_same(model.values_under(points, records[0]), plain.values_under(points, records[0]))
