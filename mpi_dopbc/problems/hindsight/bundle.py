"""A proximal bundle method with a quasi-Newton metric, which gets past kinks and bounds its error.

By convexity every tangent plane lies below its function. So the planes of the constraints and of
the sets rule out no feasible point, and the cost's planes give a lower bound on the optimum. Each
step minimises the highest of the cost's planes plus a BFGS estimate of its curvature. A value of
the cost takes a pass over all the rounds, where one of a constraint takes a single call, so planes
of the constraints are added until the step is nearly feasible. Only then is the cost evaluated.

The planes form one polyhedron of points (z, r), where z are the coordinates of `Region`, and r lies
above the cost.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from mpi_dopbc.arrays import Floats
from mpi_dopbc.errors import RunError
from mpi_dopbc.problems.hindsight.curvature import FLAT, Curvature
from mpi_dopbc.problems.hindsight.cuts import Cuts, InfeasibleError
from mpi_dopbc.problems.hindsight.polyhedron import Polyhedron
from mpi_dopbc.problems.hindsight.region import Region
from mpi_dopbc.problems.hindsight.timer import Timer
from mpi_dopbc.problems.hindsight.walls import Walls
from mpi_dopbc.problems.sets import Product

Cost = Callable[[Floats], Floats]  # returns the value, followed by the gradient

# These two are in the cost's units, in which it varies by about 1 over the set.
ENOUGH = 1e-5  # the error bound at which an answer counts as optimal
_EXACT = 1e-10  # a gain that is not worth another step
_PATIENCE = 25  # steps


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
