import numpy as np
import pytest
from numpy.testing import assert_allclose

from mpi_dopbc import Ball, Box, InputError, Product, Simplex

SETS = [
    Box([-1, 0, 2], [1, 3, 2]),
    Ball([1, -2, 0], 0.5),
    Simplex(4),
    Simplex(3, total=7),
    Simplex(1),
    Product(Simplex(2), Ball([0, 0], 2), Product(Simplex(2, 3), Box(0, 1, 2)), Ball([1, 1], 1)),
]


def test_known_projections():
    assert_allclose(Box(0, 1, 3).project(np.array([-1, 0.5, 2])), [0, 0.5, 1])
    assert_allclose(Ball([1, 1], 5).project(np.array([7, 9])), [4, 5])
    assert_allclose(Simplex(3).project(np.array([0.9, 0.5, -1])), [0.7, 0.3, 0])
    assert_allclose(Simplex(2).project(np.array([1e20, 0])), [1, 0])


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
        (Box, (0, np.inf), "finite"),
        (Box, ([0, 0], [1, 1, 1]), "lengths"),
        (Ball, ([0], 0), "radius"),
        (Simplex, (0,), "size"),
        (Product, ((0, 1),), "Box, Ball, Simplex or Product"),
    ],
)
def test_a_set_that_is_empty_or_unbounded_is_refused(kind, arguments, cause):
    with pytest.raises(InputError, match=cause):
        kind(*arguments)
