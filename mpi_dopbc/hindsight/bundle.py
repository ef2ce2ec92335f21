"""What tangent planes alone can do: prove infeasibility, bound the optimum, and get past kinks.

By convexity every tangent plane lies below its function. So the planes of the constraints rule out
no feasible point, and the least of the cost's planes under them is a lower bound on the optimum.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from mpi_dopbc.arrays import Floats
from mpi_dopbc.errors import RunError
from mpi_dopbc.hindsight.conic import Program
from mpi_dopbc.hindsight.cuts import Cuts, InfeasibleError
from mpi_dopbc.problems.sets import Product

Cost = Callable[[Floats], Floats]  # returns the value, followed by the gradient

_MOST_STEPS = 200


class _Planes:
    """Affine functions, as their heights at one origin and their slopes."""

    def __init__(self, origin: Floats) -> None:
        self.origin = origin
        self.heights, self.slopes = np.empty(0), np.empty((0, len(origin)))

    def add(self, point: Floats, values: Floats, rows: Floats) -> None:
        heights = values + rows @ (self.origin - point)
        finite = np.isfinite(heights)
        self.heights = np.r_[self.heights, heights[finite]]
        self.slopes = np.vstack([self.slopes, rows[finite]])

    def at(self, x: Floats) -> Floats:
        return self.heights + self.slopes @ (x - self.origin)


def feasible_point(space: Product, cuts: Cuts, x: Floats) -> Floats:
    """Project on more and more planes, until the cuts hold or `InfeasibleError` is proved."""
    walls, nearest = _Planes(x), _projection(space, x)
    for _ in range(_MOST_STEPS):
        if not cuts.excess(x):
            return x
        walls.add(x, *cuts.linearise(x))
        _, x = nearest.minimise(walls.origin, walls.heights, walls.slopes)
    raise RunError("no feasible point was found")


def improve(
    space: Product, cost: Cost, cuts: Cuts, x: Floats, enough: float
) -> tuple[Floats, float]:
    """Return a point at least as good as the feasible x, and a bound on its cost over the optimum.

    This is a level bundle method: it tries the nearest point at which the planes promise a certain
    gain, and asks for more after each success. At a smooth optimum the first planes end it.
    """
    import cvxpy as cp

    floors, walls, offset = _Planes(x), _Planes(x), cost(x)[0]
    trial, upper, lower, gain = x, 0.0, -np.inf, enough
    for _ in range(_MOST_STEPS):
        both = cost(trial)
        floors.add(trial, both[:1] - offset, both[None, 1:])
        walls.add(trial, *cuts.linearise(trial))
        if both[0] - offset < upper and not cuts.excess(trial):
            gain *= 4 if both[0] - offset < upper - gain / 2 else 1
            x, upper = trial, both[0] - offset
        try:
            program = Program(space, lambda y: cp.max(floors.at(y)))
            _, lowest = program.minimise(x, walls.at(x), walls.slopes)
            lower = max(lower, floors.at(lowest).max())
            if upper - lower <= enough:
                break
            gain = min(gain, (upper - lower) / 2)
            values = np.r_[walls.at(x), floors.at(x) - (upper - gain)]
            rows = np.vstack([walls.slopes, floors.slopes])
            _, trial = _projection(space, x).minimise(x, values, rows)
        except (InfeasibleError, RunError):  # rounding, since both programs have feasible points
            break
    return x, upper - lower


def _projection(space: Product, x: Floats) -> Program:
    import cvxpy as cp

    return Program(space, lambda y: cp.norm((y - x) / (space.diameter or 1)))
