"""A starting point for the bundle method from SciPy's SLSQP, which is quick on smooth problems."""

from __future__ import annotations

import collections
import contextlib
import functools
from typing import Any

import numpy as np

from mpi_dopbc.arrays import Floats
from mpi_dopbc.problems.hindsight.budget import Budget
from mpi_dopbc.problems.hindsight.bundle import Cost
from mpi_dopbc.problems.hindsight.constraints import WorkingSet
from mpi_dopbc.problems.hindsight.region import Region
from mpi_dopbc.problems.model import Model
from mpi_dopbc.problems.sets import Ball

_LARGEST = 1000  # d; one iteration takes time of order d^3, and cannot be interrupted
_MOST_BACKTRACKS = 60


def applies(model: Model) -> bool:
    """Whether the problem is small and precise enough, and its sets have smooth descriptions."""
    smooth = all(isinstance(piece, Ball) for piece, _ in Region(model.space).curved)
    return smooth and model.dimension <= _LARGEST and not model.in_float32


def improve(
    model: Model, costs: list[Cost], unit: float, constraints: WorkingSet, budget: Budget, x: Floats
) -> Floats:
    """Minimise each cost in turn, and return the last feasible answer, or x if there is none."""
    region, stalled = Region(model.space), False
    for cost in costs:
        y, again = x, not stalled
        while again:
            y, stalled = _descend(region, cost, unit, constraints, budget, y)
            again = constraints.add_broken(y) and not stalled
        x = y if np.isfinite(y).all() and not constraints.is_broken(y) else x
    return x


def _descend(
    region: Region, cost: Cost, unit: float, constraints: WorkingSet, budget: Budget, x: Floats
) -> tuple[Floats, bool]:
    """Return where SLSQP ends, which need not be feasible, and whether it stalled.

    It stalls if its steps keep failing, as they do at a kink, or if it uses a third of the budget.
    """
    import scipy.optimize  # which is slow to load, and which few runs need

    space, widths, sums, backtracks = region.space, region.widths, region.sums.toarray(), 0
    offset, units = cost(x).value, np.linalg.norm(constraints.at(x).rows * widths, axis=1)
    units[~(units > 0)] = 1
    balls = np.zeros((len(region.curved), len(x)))
    for row, (_, span) in zip(balls, region.curved, strict=True):
        row[span] = 1
    z, recent = region.coordinates(x), collections.deque([offset], maxlen=5)

    def has_stalled() -> bool:
        return backtracks > _MOST_BACKTRACKS or budget.used() > 1 / 3

    def objective(z: Floats) -> tuple[float, Floats]:
        nonlocal backtracks
        at = cost(np.clip(region.point(z), space.lower, space.upper))
        backtracks += 1
        recent.append(at.value)
        if has_stalled() or (len(recent) == 5 and np.ptp(recent) < 10 * at.error):
            raise StopIteration  # in the second case only rounding is left to gain
        return (at.value - offset) / unit, at.slope * widths / unit

    def step_taken(new: Floats) -> None:
        nonlocal backtracks, z
        backtracks, z = backtracks - 1, new.copy()

    @functools.lru_cache(1)
    def slack(key: bytes) -> tuple[Floats, Floats]:
        z = np.frombuffer(key)
        values, rows, *_ = constraints.at(np.clip(region.point(z), space.lower, space.upper))
        slopes = np.vstack([-rows * widths / units[:, None], -2 * balls * z])
        return np.r_[-values / units, 0.25 - balls @ z**2], slopes

    limits: list[Any] = []
    if len(units) + len(balls):
        values, rows = (lambda z, part=part: slack(z.tobytes())[part] for part in (0, 1))
        limits.append({"type": "ineq", "fun": values, "jac": rows})
    if len(sums):
        limits.append({"type": "eq", "fun": lambda z: sums @ z, "jac": lambda _: sums})
    options = {"method": "SLSQP", "jac": True, "options": {"ftol": 1e-14, "maxiter": 500}}
    options |= {"bounds": scipy.optimize.Bounds(region.lower, region.upper), "constraints": limits}
    with contextlib.suppress(StopIteration):
        z = scipy.optimize.minimize(objective, z, callback=step_taken, **options).x
    return space.project(region.point(z)), has_stalled()
