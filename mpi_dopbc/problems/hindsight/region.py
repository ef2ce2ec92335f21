"""An action set as the constraints that a solver takes, in coordinates without units."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse

from mpi_dopbc.arrays import Floats, ranges
from mpi_dopbc.problems.budget_sets import FixedSumBox, L1Ball
from mpi_dopbc.problems.convex_set import ConvexSet
from mpi_dopbc.problems.sets import Ball, Piece, Product, Simplex

_OUTSIDE = 1e-9  # the share of its diameter by which a point must be outside a piece to count
_ROUNDING = 1e-13


class Region:
    """x = centre + widths z, with z within bounds, `sums` z = 0, and each `curved` piece met.

    The curved pieces are those that bounds and sums do not describe: balls, l1 balls and a user's
    own sets. For a ball the condition is |z[ball]| <= 1/2.
    """

    def __init__(self, space: Product) -> None:
        self._centre, self.widths = space.centre, space.upper - space.lower
        self._units = np.where(self.widths > 0, self.widths, 1.0)
        self.lower = (space.lower - space.centre) / self._units
        self.upper = self.lower + np.where(self.widths > 0, 1.0, 0.0)
        starts, sizes = space.offsets[:-1], np.diff(space.offsets)
        self.curved: list[tuple[Piece, slice]] = [
            (piece, slice(start, start + piece.size))
            for piece, start in zip(space.pieces, starts.tolist(), strict=True)
            if isinstance(piece, Ball | L1Ball | ConvexSet)
        ]
        self.balls = [span for piece, span in self.curved if isinstance(piece, Ball)]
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
        return self._centre + self.widths * z

    def coordinates(self, x: Floats) -> Floats:
        return (x - self._centre) / self._units

    def constraints(self, z: Any) -> list[Any]:
        """Return the CVXPY constraints that keep z in the region."""
        import cvxpy as cp

        inside = [z >= self.lower, z <= self.upper]
        for piece, span in self.curved:
            if isinstance(piece, ConvexSet):
                assert piece.cvxpy is not None
                inside += piece.cvxpy(self._centre[span] + cp.multiply(self.widths[span], z[span]))
            else:
                inside.append(cp.norm(z[span], 2 if isinstance(piece, Ball) else 1) <= 0.5)
        if self.sums.shape[0]:
            inside.append(self.sums @ z == 0)
        return inside

    def equations(self) -> Floats:
        """Return the rows a for which a z = 0 throughout the region."""
        blocks = [self.sums.toarray()]
        for piece, span in self.curved:
            if isinstance(piece, ConvexSet):
                blocks.append(np.zeros((len(piece.normals), len(self.widths))))
                blocks[-1][:, span] = piece.normals * self.widths[span]
        return np.vstack(blocks)

    def broken_bounds(self, z: Floats) -> tuple[Floats, Floats]:
        """Return the bounds that z breaks, as the rows and limits of rows z <= limits."""
        above, below = z > self.upper + _ROUNDING, z < self.lower - _ROUNDING
        columns = np.flatnonzero(above | below)
        rows = np.zeros((len(columns), len(z)))
        rows[np.arange(len(columns)), columns] = np.where(above[columns], 1, -1)
        return rows, np.where(above, self.upper, -self.lower)[columns]

    def supporting_planes(self, z: Floats) -> tuple[Floats, Floats]:
        """Return a plane that touches each curved piece which z is outside, and cuts z off."""
        x, rows, limits = self.point(z), [np.empty((0, len(z)))], []
        for piece, span in self.curved:
            nearest = piece.project(x[span])
            distance = np.linalg.norm(x[span] - nearest)
            if distance > max(_OUTSIDE * piece.diameter, getattr(piece, "rounding", 0.0)):
                # So short a vector has a rough direction, so project again from further along it.
                far = nearest + (x[span] - nearest) * (piece.diameter / distance)
                nearest = piece.project(far)
                rows.append(np.zeros((1, len(z))))
                rows[-1][0, span] = (far - nearest) * self.widths[span]
                limits.append((far - nearest) @ (nearest - self._centre[span]))
        return np.vstack(rows), np.array(limits)
