"""A user's own action set, whose shape is measured through its projection alone."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mpi_dopbc.arrays import Floats
from mpi_dopbc.errors import InputError, RunError, explain
from mpi_dopbc.problems.set_survey import Survey
from mpi_dopbc.problems.sets import Piece


class ConvexSet(Piece):
    """Any compact convex set, given by the function that returns its nearest point.

    Its bounds, centre, affine hull and inner radius are measured once, by about 30 projections for
    each coordinate.

    Args:
        project: Takes a vector of length `size`, and returns the nearest point of the set in the
            Euclidean norm. Every rank calls it.
        size: The length of the set's vectors.
        diameter: The largest distance between two of its points, which scales the steps. By
            default it is estimated, by a search that can fall short of it.
        cvxpy: Takes a CVXPY vector, and returns a list of the constraints that put it in the set.
            A problem's `cvxpy_cost` can be used only if its sets have this.
    """

    def __init__(
        self,
        project: Callable[[Floats], ArrayLike],
        size: int,
        *,
        diameter: float | None = None,
        cvxpy: Callable[[Any], list[Any]] | None = None,
    ) -> None:
        if not callable(project) or not isinstance(size, int | np.integer) or size < 1:
            raise InputError("a ConvexSet takes a function that projects, and then a size above 0")
        if diameter is not None and not 0 < diameter < np.inf:
            raise InputError(f"a ConvexSet's diameter must be above 0, not {diameter}")
        self.cvxpy = cvxpy
        maps = _Maps(project, np.empty((0, size)))
        try:
            survey = Survey(maps.projection, int(size))
            corners = np.array(
                [[survey.extreme(way), survey.extreme(-way)] for way in np.eye(size)]
            )
            self.upper, self.lower = (
                corners[:, 0].diagonal().copy(),
                corners[:, 1].diagonal().copy(),
            )
            axes, maps.normals, ends = survey.hull(corners)
            self.centre = maps.projection(ends.mean(axis=0))
            self.inradius = survey.inradius(self.centre, axes)
            self.diameter = float(diameter or survey.diameter(ends))
        except RunError as error:
            raise InputError(str(error)) from error
        fixed = self.upper - self.lower <= survey.rounding
        self.lower[fixed] = self.upper[fixed] = self.centre[fixed]
        self.freedom, self.rounding = len(axes), survey.rounding
        self.normals = maps.normals  # orthonormal rows: the directions in which the set is flat
        self.parameters = (np.array(maps),)

    @staticmethod
    def projection(x: Floats, maps: Any) -> Floats:
        return _each_vector(_Maps.projection, x, maps)

    @staticmethod
    def tangent(u: Floats, maps: Any) -> Floats:
        return _each_vector(_Maps.tangent, u, maps)


@dataclass
class _Maps:
    """One set's maps of a single vector."""

    project: Callable[[Floats], ArrayLike]
    normals: Floats

    def projection(self, x: Floats) -> Floats:
        try:
            nearest = np.array(self.project(x.copy()), dtype=float, ndmin=1)
        except (Exception, SystemExit) as error:
            code = getattr(self.project, "__code__", None)
            cause = explain(error, code and code.co_filename)
            raise RunError(f"a ConvexSet's projection raised {cause}") from error
        if nearest.shape != x.shape or not np.isfinite(nearest).all():
            found = np.array2string(nearest, threshold=6)
            raise RunError(
                f"a ConvexSet's projection returned {found}, not {len(x)} finite numbers"
            )
        return nearest

    def tangent(self, u: Floats) -> Floats:
        return u - (self.normals @ u) @ self.normals


def _each_vector(method: Callable[[_Maps, Floats], Floats], x: Floats, maps: Any) -> Floats:
    result, maps = np.empty(x.shape), np.broadcast_to(maps, x.shape[:-1])
    for index in np.ndindex(maps.shape):
        result[index] = method(maps[index], x[index])
    return result
