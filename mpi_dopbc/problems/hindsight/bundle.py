"""A proximal bundle method with a quasi-Newton metric, which gets past kinks and bounds its error.

By convexity every tangent plane lies below its function. So the planes of the constraints and of
the sets rule out no feasible point, and the cost's planes give a lower bound on the optimum. Each
step minimises the highest of the cost's planes plus a BFGS estimate of its curvature. A value of
the cost takes a pass over all the rounds, where one of a constraint takes a single call, so planes
of the constraints are added until the step is nearly feasible. Only then is the cost evaluated.

The planes form one polyhedron of points (z, r), where z are the coordinates of `Region`, and r lies
above the cost.

Keep the bundle method's steps feasible, by tangent planes of the sets and the constraints.

The quasi-Newton metric of the bundle method.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from mpi_dopbc.arrays import Floats
from mpi_dopbc.errors import RunError
from mpi_dopbc.problems.hindsight.constraints import Cuts, InfeasibleError, Region
from mpi_dopbc.problems.hindsight.polyhedron import Polyhedron
from mpi_dopbc.problems.hindsight.timer import Timer
from mpi_dopbc.problems.sets import Product

Cost = Callable[[Floats], Floats]  # returns the value, followed by the gradient

# These two are in the cost's units, in which it varies by about 1 over the set.
ENOUGH = 1e-5  # the error bound at which an answer counts as optimal
_EXACT = 1e-10  # a gain that is not worth another step
_PATIENCE = 25  # steps

FLAT = 1e-7  # the curvature with which a step is in effect a linear program


class _Tangent(NamedTuple):
    """The cost at a feasible action x: its height above the first one's, and its slope in z."""

    x: Floats
    z: Floats
    height: float
    slope: Floats


class Bundle:
    """The search. `best` and `gap` are valid at any time, so that it can be cut short."""

    def __init__(self, space: Product, cuts: Cuts, timer: Timer) -> None:
        self.best: Floats | None = None  # the best point so far that is feasible in every round
        self.gap = np.inf  # a bound on its cost over the optimum
        self._space, self._region, self._cuts, self._timer = space, Region(space), cuts, timer
        self._planes = Polyhedron(space.size + 1, timer.check)
        self._walls = Walls(space, self._region, cuts, self._planes)
        self._floor = -np.inf  # the highest lower bound on the cost's height

    def nearby_feasible(self, x: Floats, every_round: bool = True) -> Floats:
        """Return x if it meets the constraints, or the cuts so far, and else a point that does."""
        if not self._cuts.excess(x) and not (every_round and self._cuts.add_broken(x)):
            return x
        z = self._region.coordinates(x)

        def is_near(found: Floats) -> bool:
            least = np.linalg.norm(self._planes.point[:-1] - z)
            return bool(np.linalg.norm(self._region.coordinates(found) - z) <= 1.5 * least)

        self._planes.aim(np.append(z, 0), np.eye(len(z) + 1))
        if (found := self._walls.feasible_step(is_near, every_round)) is None:
            raise RunError("no feasible point was found")
        return found

    def minimise(self, cost: Cost, x: Floats, rounding: float, unit: float) -> None:
        """Search from x, for a cost with this relative rounding error, whose 1 is `unit`."""
        if not np.isfinite(first := cost(x := self.nearby_feasible(x))).all():
            x, first = _where_finite(cost, x, self.nearby_feasible(self._space.centre))
        best, gaps = self._tangent(x, first, first[0]), [np.inf]
        self._raise_floor(np.append(best.slope, -1), float(best.slope @ best.z))
        self._walls.surround(x)
        curvature = Curvature(len(x), float(np.linalg.norm(best.slope)) or 1.0)
        while True:
            noise = 2 * rounding * abs(first[0] + best.height)
            self._report(best, noise, unit)
            self._add_plane_at_best(best, noise)
            try:
                trial, gain = self._step(best, curvature.scaling())
                stuck = gain < _EXACT or len(gaps) % _PATIENCE == 0
                if stuck and best.height - self._floor > ENOUGH / 2:
                    self._aim(best, np.eye(len(x)) * FLAT**-0.5)
                    self._walls.settle()
                    self._raise_floor(*self._planes.combination())
            except InfeasibleError:  # by rounding, since the best point is feasible
                return
            self._report(best, noise, unit)
            gaps.append(best.height - self._floor)
            if _is_over(gaps, gain, len(x)):
                return
            if trial is None:
                curvature.scale(10)  # shorter steps are easier to keep feasible
                continue
            if gain < _EXACT:
                curvature.scale(0.1)  # planes from further away are needed to raise the floor
            new = self._tangent(*_where_finite(cost, trial, best.x), first[0])
            curvature.learn(new.z - best.z, new.slope - best.slope)
            if new.height < best.height + noise:
                best = new
            else:
                self._add_plane(new)

    def _tangent(self, x: Floats, both: Floats, offset: float) -> _Tangent:
        region = self._region
        return _Tangent(x, region.coordinates(x), both[0] - offset, both[1:] * region.widths)

    def _report(self, best: _Tangent, noise: float, unit: float) -> None:
        self.best, self.gap = best.x, max(best.height - self._floor, 0.0) + noise
        self._timer.error_bound = self.gap * unit

    def _add_plane(self, at: _Tangent) -> None:
        self._planes.add(np.append(at.slope, -1)[None], np.array([at.slope @ at.z - at.height]))

    def _add_plane_at_best(self, best: _Tangent, noise: float) -> None:
        """Add it, and lower any of the cost's planes that rounding has put above it."""
        planes = self._planes
        of_cost = planes.rows[:, -1] < 0
        passing_below = planes.rows[of_cost] @ np.append(best.z, best.height - noise)
        planes.limits[of_cost] = np.maximum(planes.limits[of_cost], passing_below)
        self._add_plane(best)

    def _step(self, best: _Tangent, scaling: Floats) -> tuple[Floats | None, float]:
        """Return the next point to try, and the gain that the planes promise."""
        planes = self._planes

        def keeps_most_of_the_gain(found: Floats) -> bool:
            height = (best.height + 2 * planes.point[-1]) / 3
            excess = (
                planes.rows @ np.append(self._region.coordinates(found), height) - planes.limits
            )
            return bool((excess[planes.rows[:, -1] < 0] <= 0).all())

        self._aim(best, scaling)
        trial = self._walls.feasible_step(keeps_most_of_the_gain, every_round=True)
        self._raise_floor(*planes.combination())
        return trial, best.height - planes.point[-1]

    def _aim(self, best: _Tangent, scaling: Floats) -> None:
        """Pose the step as a projection, by giving r a curvature that is too slight to matter."""
        most_gain = min(np.sum((best.slope @ scaling) ** 2), np.abs(best.slope).sum())
        depth = 10 * most_gain + _EXACT
        scaling = scipy.linalg.block_diag(scaling, depth**0.5)
        self._planes.aim(np.append(best.z, best.height - depth), scaling)

    def _raise_floor(self, row: Floats, limit: float) -> None:
        """Take the least r that one valid inequality, row (z, r) <= limit, allows in the bounds."""
        if row[-1] < 0:
            lowest = np.minimum(row[:-1] * self._region.lower, row[:-1] * self._region.upper).sum()
            self._floor = max(self._floor, float((lowest - limit) / -row[-1]))


def _is_over(gaps: list[float], gain: float, size: int) -> bool:
    """Whether the answer is as good as exact, or its bound has ceased to fall."""
    if gaps[-1] <= ENOUGH:
        return gain < _EXACT or gaps[-1] < _EXACT or gaps[-1] > gaps[-_PATIENCE:][0] / 2
    return not gaps[-1] < 0.99 * gaps[-4 * _PATIENCE - size :][0]


def _where_finite(cost: Cost, x: Floats, towards: Floats) -> tuple[Floats, Floats]:
    """Return x, or if the cost or its slope is infinite there a point on the way to another."""
    for share in (0, 1e-6, 1e-2, 0.5, 1):
        if np.isfinite(both := cost(point := x + share * (towards - x))).all():
            return point, both
    raise RunError("the cost or its gradient is not finite at a feasible point")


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


class Curvature:
    """The BFGS estimate H of the cost's Hessian, with Powell's damping to keep it positive."""

    def __init__(self, size: int, first: float) -> None:
        self._first, self._hessian, self._is_guess = first, first * np.eye(size), True

    def scaling(self) -> Floats:
        """Return J such that J J' is the inverse of H."""
        identity = np.eye(len(self._hessian))
        least = 1e-10 * self._hessian.diagonal().max()
        try:
            factor = scipy.linalg.cholesky(self._hessian + least * identity)
        except (ValueError, scipy.linalg.LinAlgError):
            # A kink across a tiny step can swamp the estimate, so begin again.
            self._hessian, factor = self._first * identity, self._first**0.5 * identity
        return scipy.linalg.solve_triangular(factor, identity, check_finite=False)

    def scale(self, factor: float) -> None:
        if FLAT < factor * self._hessian.diagonal().max() < 1e30:
            self._hessian *= factor

    def learn(self, step: Floats, change: Floats) -> None:
        """Take in the change of the gradient over a step."""
        if not np.abs(step).max() > 1e-13:
            return
        if self._is_guess and step @ change > 0:
            self.scale(float(step @ change / (step @ self._hessian @ step)))
        self._is_guess = False
        expected = self._hessian @ step
        bend, found = step @ expected, step @ change
        if not bend > 0:
            return
        if found < 0.2 * bend:
            share = 0.8 * bend / (bend - found)
            change = share * change + (1 - share) * expected
        self._hessian += np.outer(change, change) / (step @ change)
        self._hessian -= np.outer(expected, expected) / bend
