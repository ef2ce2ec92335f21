"""Keep the bundle method's steps feasible, by tangent planes of the sets and the constraints."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from mpi_dopbc.arrays import Floats
from mpi_dopbc.problems.hindsight.cuts import Cuts, InfeasibleError
from mpi_dopbc.problems.hindsight.polyhedron import Polyhedron
from mpi_dopbc.problems.hindsight.region import Region
from mpi_dopbc.problems.sets import Product


class Walls:
    """Adds to a polyhedron of points (z, r) the inequalities in z that its nearest point breaks."""

    def __init__(self, space: Product, region: Region, cuts: Cuts, planes: Polyhedron) -> None:
        self._space, self._region, self._cuts, self._planes = space, region, cuts, planes
        self._equations = region.equations()
        # Under a budget, one of these usually meets the constraints with room to spare.
        self._anchors = np.array([space.centre, space.project(np.zeros(space.size))])
        self._at_anchors = np.empty((2, 0))  # the cuts' values

    def feasible_step(self, will_do: Callable[[Floats], bool], every_round: bool) -> Floats | None:
        """Add walls until the polyhedron's point is feasible, or a feasible one near it will do.

        Returns:
            An action that meets the cuts, and with `every_round` all the other constraints too;
            or None if rounding prevents that.
        """
        self.settle()
        while True:
            z = self._planes.point[:-1].copy()
            x = self._space.project(self._region.point(z))
            found = self._drawn_in(x, self._add_cuts(x))
            if found is None or not will_do(found) or self._cuts.excess(found):
                self._add(*self._region.supporting_planes(z))
                if self.settle():
                    continue
                if self._cuts.excess(found := x):
                    return None
            if not (every_round and self._cuts.add_broken(found)):
                return found

    def settle(self) -> bool:
        """Meet the planes, and the set's bounds and equations. Return whether the point moved."""
        moved = self._planes.settle()
        while True:
            z, count = self._planes.point[:-1], len(self._planes.limits)
            self._add(*self._region.broken_bounds(z))
            sides = np.sign(np.round(self._equations @ z, 12))
            broken = sides[sides != 0, None] * self._equations[sides != 0]
            self._add(broken, np.zeros(len(broken)))
            if len(self._planes.limits) == count or not self._planes.settle():
                return moved
            moved = True

    def surround(self, x: Floats) -> None:
        """Add the planes at a feasible x. If it is optimal and all is smooth, they prove that."""
        self._add(*self._region.supporting_planes(1.001 * self._region.coordinates(x)))
        self._add_cuts(x, all_of_them=True)

    def _add_cuts(self, x: Floats, all_of_them: bool = False) -> Floats:
        """Add the tangent plane of each cut that x breaks, and return the excess of each."""
        values, rows, allowed = self._cuts.judge(x)
        excess = np.where(values <= allowed, 0.0, values)
        if not (np.isfinite(values).all() and np.isfinite(rows).all()):  # as log is at an edge
            values, rows, allowed = self._cuts.judge(x := x + 1e-6 * (self._space.centre - x))
        rows = rows * self._region.widths
        if ((values > allowed) & ~rows.any(axis=1)).any():  # positive, even at its minimum
            raise InfeasibleError
        chosen = (values > allowed) | all_of_them
        limits = rows @ self._region.coordinates(x) - values + allowed * self._cuts.leeway
        self._add(rows[chosen], limits[chosen])
        return excess

    def _drawn_in(self, x: Floats, excess: Floats) -> Floats | None:
        """Move x towards an anchor, as far as convexity needs to show that it meets the cuts."""
        if not excess.any():
            return x
        if self._at_anchors.shape[1] != len(excess):
            self._at_anchors = np.array([self._cuts.linearise(a)[0] for a in self._anchors])
        usable = (self._at_anchors <= 0).all(axis=1) & np.isfinite(excess).all()
        if not usable.any():
            return None
        broken = excess > 0
        shares = (excess[broken] / (excess - self._at_anchors[usable])[:, broken]).max(axis=1)
        return x + shares.min() * (self._anchors[usable][shares.argmin()] - x)

    def _add(self, rows: Floats, limits: Floats) -> None:
        if len(limits):
            self._planes.add(np.column_stack([rows, np.zeros(len(rows))]), limits)
