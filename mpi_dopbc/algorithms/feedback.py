"""What an agent may learn of f_t and g_t: derivatives in its own block, or values alone."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from mpi_dopbc.arrays import Floats, Ints, Purpose, generator
from mpi_dopbc.errors import RowError
from mpi_dopbc.problems.model import Model, Selection
from mpi_dopbc.problems.sets import Product


class Gradients:
    """Full information: exact derivatives, anywhere in the set."""

    copies = 0  # of the agents' beliefs, which it needs to work on

    def __init__(self, model: Model, own: Selection, agents: Ints, seed: int) -> None:
        self._model, self._oracle = model, model.oracle(own)
        self._space = Product(*(model.sets[agent] for agent in agents))

    @cached_property
    def start(self) -> Floats:
        """The joint action at which the agents begin."""
        return self._model.start

    def project(self, t: int, own_values: Floats) -> Floats:
        """Project the agents' blocks on the set in which they may act in round t."""
        return self._space.project(own_values)

    def linearise(self, t: int, points: Floats, record: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the own blocks of grad f_t, the values g_t, and the own blocks of grad g_t."""
        return self._oracle(points, record)


class TwoPoint(Gradients):
    """Bandit feedback: grad h is estimated by (p / delta) (h(x + delta u) - h(x)) u.

    u is uniform on the unit sphere of the agent's own block, within the set's affine hull of
    dimension p. Agents keep to their sets shrunk by 1 / (t + 1) about the centre, and delta is the
    set's inradius over t + 1, so that every probe is inside.
    """

    copies = 3

    def __init__(self, model: Model, own: Selection, agents: Ints, seed: int) -> None:
        sets = [model.sets[agent] for agent in agents]
        self._model, self._own, self._space, self._seed = model, own, Product(*sets), seed
        self._freedom = np.array([item.freedom for item in sets])[own.rows]
        self._radius = np.array([item.inradius if item.freedom else 1.0 for item in sets])[own.rows]

    @cached_property
    def start(self) -> Floats:
        return project_shrunk(self._model.space, 1 / 2, self._model.start)

    def project(self, t: int, own_values: Floats) -> Floats:
        return project_shrunk(self._space, t / (t + 1), own_values)

    def linearise(self, t: int, points: Floats, record: Floats) -> tuple[Floats, Floats, Floats]:
        model, own = self._model, self._own
        noise = generator(self._seed, Purpose.DIRECTIONS, t).standard_normal(model.dimension)
        u = self._space.tangent(noise[own.span])
        u = u / (np.sqrt(own.total(u**2))[own.rows] + np.finfo(float).tiny)
        points = points.copy()
        points[own.index] = self.project(t, points[own.index])  # stale copies can push it out
        delta, probes = self._radius / (t + 1), points.copy()
        probes[own.index] += delta * u
        f, g = model.values_under(points, record)
        probed_f, probed_g = model.values_under(probes, record)
        u *= self._freedom / delta
        return (probed_f - f)[own.rows] * u, g, (probed_g - g)[own.rows] * u[:, None]


def project_shrunk(space: Product, kept: float, x: Floats) -> Floats:
    """Project on the set shrunk about its centre to the share `kept` of its size."""
    return space.centre + kept * (
        space.project(space.centre + (x - space.centre) / kept) - space.centre
    )


def require_finite(direction: Floats, g: Floats, selection: Selection) -> None:
    """Stop at a NaN or an infinity, before a projection hides it or a neighbour catches it."""
    if math.isfinite(direction.dot(direction)) and math.isfinite((flat := g.ravel()).dot(flat)):
        return
    for row in np.flatnonzero(~np.isfinite(g).all(axis=1)).tolist():
        raise RowError(row, "a constraint's value is not finite (NaN or infinite)")
    for row in selection.rows[~np.isfinite(direction)]:
        raise RowError(row, "the gradient is not finite (NaN or infinite)")
