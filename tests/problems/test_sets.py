import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from mpi_dopbc import Ball, Box, ConvexSet, FixedSumBox, InputError, L1Ball, Product, Simplex

CAR = FixedSumBox(0, [2, 2, 0, 1, 2], 3)

SETS = [
    Box([-1, 0, 2], [1, 3, 2]),
    Ball([1, -2, 0], 0.5),
    Simplex(4),
    Simplex(3, total=7),
    Simplex(1),
    Product(Simplex(2), Ball([0, 0], 2), Product(Simplex(2, 3), Box(0, 1, 2)), Ball([1, 1], 1)),
    CAR,
    FixedSumBox(-1, 1, 0.5, size=3),
    FixedSumBox(0, 1e9, 1, size=3),
    FixedSumBox(0, [0.1, 0.2], 0.3),
    FixedSumBox([0, 1], [5, 1], 3),
    L1Ball([1, 0, -1], 2),
    ConvexSet(Ball([5, 5], 0.1).project, 2),
    ConvexSet(lambda x: np.ones(2), 2),
    Product(L1Ball([0, 0], 1), L1Ball([1, 1], 2), FixedSumBox(0, 1, 1, 2), FixedSumBox(0, 2, 3, 2)),
    Product(ConvexSet(Simplex(2).project, 2), ConvexSet(Ball([0, 0], 1).project, 2)),
]


def test_known_projections():
    assert_allclose(Box(0, 1, 3).project(np.array([-1, 0.5, 2])), [0, 0.5, 1])
    assert_allclose(Ball([1, 1], 5).project(np.array([7, 9])), [4, 5])
    assert_allclose(Simplex(3).project(np.array([0.9, 0.5, -1])), [0.7, 0.3, 0])
    assert_allclose(Simplex(2).project(np.array([1e20, 0])), [1, 0])
    assert_allclose(L1Ball([0, 0, 0], 1).project(np.array([-0.9, 0.5, 0.1])), [-0.7, 0.3, 0])
    assert_allclose(CAR.project(np.array([9, 1, 9, 1, 0])), [2, 0.5, 0, 0.5, 0])
    assert CAR.project(np.array([1e20, 0, 3, -1e20, 1])).sum() == pytest.approx(3)


@pytest.mark.parametrize("seed", range(5))
def test_projections_with_a_budget_match_cvxpy(seed):
    rng, x = np.random.default_rng(seed), cp.Variable(9)
    lower, point = rng.normal(size=9), 3 * rng.normal(size=9).round()  # rounded, to make ties
    upper = lower + rng.integers(0, 3, 9)
    total = rng.uniform(lower.sum(), upper.sum())
    for space, inside in (
        (FixedSumBox(lower, upper, total), [x >= lower, x <= upper, cp.sum(x) == total]),
        (L1Ball(lower, 4), [cp.norm1(x - lower) <= 4]),
    ):
        cp.Problem(cp.Minimize(cp.sum_squares(x - point)), inside).solve(cp.CLARABEL)
        assert_allclose(space.project(point), x.value, atol=1e-5)


@pytest.mark.parametrize(
    "known",
    [
        Ball(np.full(20, 1e3), 1),
        Ball([0, 0], 1e-8),
        Box([0, 0, 1], [1e6, 1, 1]),
        Simplex(12, 5),
        L1Ball(np.zeros(5), 2),
        Product(Simplex(2), CAR),
    ],
)
def test_a_set_is_measured_from_its_projection(known):
    known, found = Product(known), Product(ConvexSet(known.project, known.size))
    assert found.freedom == known.freedom
    assert_allclose(
        [found.lower, found.upper], [known.lower, known.upper], atol=1e-9 * known.diameter
    )
    assert 0.85 * known.diameter < found.diameter < 1.000001 * known.diameter
    noise = np.random.default_rng(0).normal(size=(500, known.size))
    directions = found.tangent(noise)
    assert_allclose(directions, known.tangent(noise), atol=1e-8)
    inside = (
        found.centre + found.inradius * directions / np.linalg.norm(directions, axis=1)[:, None]
    )
    assert_allclose(known.project(inside), inside, atol=1e-9 * known.diameter)
    assert found.inradius > known.inradius / (3 * known.size**0.5)


def test_a_projection_in_float32_keeps_its_flat_direction():
    assert ConvexSet(lambda x: np.float32(Simplex(6).project(np.float32(x))), 6).freedom == 5


@pytest.mark.parametrize("space", SETS)
def test_a_projection_meets_the_variational_inequality(space):
    rng = np.random.default_rng(0)
    points = space.centre + rng.normal(size=(300, space.size)) * rng.uniform(0, 6, (300, 1))
    nearest = space.project(points)
    assert_allclose(space.project(nearest), nearest, atol=1e-12)
    assert_allclose([space.project(point) for point in points], nearest, atol=1e-12)
    assert np.all((nearest >= space.lower - 1e-12) & (nearest <= space.upper + 1e-12))
    chords = nearest[None] - nearest[:, None]
    assert np.einsum("id,ijd->ij", points - nearest, chords).max() < 1e-10
    assert 0.8 * space.diameter <= np.linalg.norm(chords, axis=2).max() <= space.diameter + 1e-12


@pytest.mark.parametrize("space", [Product(item) for item in SETS if item.freedom])
def test_the_inner_ball_just_fits(space):
    directions = space.tangent(np.random.default_rng(1).normal(size=(3000, space.size)))
    assert np.linalg.matrix_rank(directions) == space.freedom
    directions *= space.inradius / np.linalg.norm(directions, axis=1, keepdims=True)
    inside, beyond = space.centre + directions, space.centre + 1.5 * directions
    assert_allclose(space.project(inside), inside, atol=1e-12)
    assert not np.allclose(space.project(beyond), beyond)


@pytest.mark.parametrize(
    ("kind", "arguments", "cause"),
    [
        (Box, ([0, 2], [1, 1]), "above its upper at index 1"),
        (Box, (np.inf, np.inf), "finite numbers, or -inf"),
        (Box, (0, np.nan), "finite"),
        (FixedSumBox, (0, np.inf, 1), "finite"),
        (Box, ([0, 0], [1, 1, 1]), "lengths"),
        (Ball, ([0], 0), "radius"),
        (Simplex, (0,), "size"),
        (FixedSumBox, (0, 1, 4, 3), "total must be from 0 to 3"),
        (FixedSumBox, (0, 1, np.nan), "total must be"),
        (L1Ball, ([0], -1), "radius"),
        (ConvexSet, (3, abs), "a function that projects"),
        (ConvexSet, (lambda x: np.maximum(x, 0), 3), "must be bounded"),
        (ConvexSet, (lambda x: x[:2], 3), "not 3 finite numbers"),
        (ConvexSet, (lambda x: x[7], 3), r"raised IndexError.*test_sets.py, line"),
        (ConvexSet, (lambda x: x / max(1, abs(x).sum()), 3), "must return the nearest point"),
        (ConvexSet, (lambda x: np.where(x > 0, 1, -1), 3), "must be convex"),
        (ConvexSet, (np.tanh, 3), "moves points that it returned"),
        (Product, ((0, 1),), "Box, Ball, Simplex or Product"),
    ],
)
def test_a_set_that_is_empty_or_unbounded_is_refused(kind, arguments, cause):
    with pytest.raises(InputError, match=cause):
        kind(*arguments)
