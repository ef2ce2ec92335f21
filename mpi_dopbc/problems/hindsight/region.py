"""An action set in the forms that solvers take: bounds, equations, cones and cutting planes."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from mpi_dopbc.arrays import Floats, ranges
from mpi_dopbc.problems.convex_set import ConvexSet
from mpi_dopbc.problems.sets import Ball, FixedSumBox, L1Ball, Piece, Product, Simplex

_ROUNDING = 1e-13


class Region:
    """x = centre + widths z, with z within bounds, `sums` z = 0, and x in each `curved` piece.

    The coordinates z have no units. The curved pieces are those that bounds and sums do not
    describe: balls, l1 balls and a user's own sets. For a ball the condition is |z[ball]| <= 1/2.
    """

    def __init__(self, space: Product) -> None:
        self.space, self.widths = space, space.upper - space.lower
        self._units = np.where(self.widths > 0, self.widths, 1.0)
        self.lower = self.coordinates(space.lower)
        self.upper = self.lower + np.where(self.widths > 0, 1.0, 0.0)
        starts, sizes = space.offsets[:-1], np.diff(space.offsets)
        self.curved: list[tuple[Piece, slice]] = [
            (piece, slice(start, start + piece.size))
            for piece, start in zip(space.pieces, starts.tolist(), strict=True)
            if isinstance(piece, Ball | L1Ball | ConvexSet)
        ]
        simplices = np.array([isinstance(piece, Simplex) for piece in space.pieces])
        summed = simplices | [isinstance(p, FixedSumBox) and p.freedom > 0 for p in space.pieces]
        # A simplex's upper bounds follow from its sum, and solvers dislike redundant active bounds.
        self.upper[ranges(starts[simplices], sizes[simplices])] += 1
        columns, ends = ranges(starts[summed], sizes[summed]), np.r_[0, np.cumsum(sizes[summed])]
        widest = np.repeat(np.maximum.reduceat(self.widths[columns], ends[:-1]), sizes[summed])
        self.sums = scipy.sparse.csr_array(
            (self.widths[columns] / widest, columns, ends), shape=(len(ends) - 1, space.size)
        )

    def point(self, z: Floats) -> Floats:
        return self.space.centre + self.widths * z

    def coordinates(self, x: Floats) -> Floats:
        return (x - self.space.centre) / self._units

    def constraints(self, z: Any) -> list[Any]:
        """Return the CVXPY constraints that keep z in the region."""
        import cvxpy as cp

        inside = [z >= self.lower, z <= self.upper]
        for piece, span in self.curved:
            if isinstance(piece, ConvexSet):
                assert piece.cvxpy is not None
                inside += piece.cvxpy(piece.centre + cp.multiply(self.widths[span], z[span]))
            else:
                inside.append(cp.norm(z[span], 2 if isinstance(piece, Ball) else 1) <= 0.5)
        return [*inside, self.sums @ z == 0] if self.sums.shape[0] else inside

    def linear_cuts(self, x: Floats, step: Floats) -> tuple[Floats, Floats]:
        """Return the bounds and equations that a step from x breaks, as rows step <= limits."""
        above, below = self.space.upper - x, x - self.space.lower
        columns = np.flatnonzero(
            (step > (1 + _ROUNDING) * above) | (-step > (1 + _ROUNDING) * below)
        )
        bounds = np.zeros((len(columns), len(x)))
        bounds[np.arange(len(columns)), columns] = np.sign(step[columns])
        drift = self._equations @ step
        broken = np.abs(drift) > _ROUNDING * np.abs(self._equations) @ np.abs(step)
        equations = np.sign(drift[broken, None]) * self._equations[broken]
        limits = np.r_[np.where(step > 0, above, below)[columns], np.zeros(len(equations))]
        return np.vstack([bounds, equations]), limits

    def curved_cuts(self, x: Floats, step: Floats) -> tuple[Floats, Floats]:
        """Return in the same form a supporting plane of each curved piece that the step leaves."""
        rows, limits = [np.empty((0, len(x)))], []
        for piece, span in self.curved:
            outside = x[span] + step[span]
            nearest = piece.project(outside)
            distance, size = np.linalg.norm(outside - nearest), np.linalg.norm(nearest)
            if distance > max(100 * _ROUNDING * size, getattr(piece, "rounding", 0.0)):
                # So short a vector has a rough direction, so project again from further along it.
                far = nearest + (outside - nearest) * (piece.diameter / distance)
                nearest = piece.project(far)
                rows.append(np.zeros((1, len(x))))
                rows[-1][0, span] = far - nearest
                limits.append((far - nearest) @ (nearest - x[span]))
        return np.vstack(rows), np.array(limits)

    @cached_property
    def _equations(self) -> Floats:
        """The rows a for which a x is the same throughout the set."""
        blocks = [self.sums.toarray() / self._units]
        for piece, span in self.curved:
            if isinstance(piece, ConvexSet):
                blocks.append(np.zeros((len(piece.normals), len(self.widths))))
                blocks[-1][:, span] = piece.normals
        return np.vstack(blocks)
