"""A user's problem's optimum, from values and gradients alone, by SciPy's SLSQP.

SLSQP's own verdict is not trusted. By convexity the linearised problem bounds the optimum from
below, and proves infeasibility, so one linear program at the answer says how good it is.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.optimize

from mpi_dopbc.arrays import Floats
from mpi_dopbc.errors import RunError
from mpi_dopbc.problems.adapter import CustomModel
from mpi_dopbc.problems.sets import Product
from mpi_dopbc.results.hindsight.conic import Program
from mpi_dopbc.results.hindsight.cuts import Cuts, History
from mpi_dopbc.results.hindsight.region import Region

_SAMPLE = 16  # a first solve on one record in so many finds most of the constraints cheaply
_GAP = 1e-5  # of the amount by which the cost varies over the set
_SLACK = 1e-7
_MOST_PLANES = 100


def solve(model: CustomModel, history: History, cuts: Cuts, unit: float) -> tuple[str, Floats]:
    x = model.space.centre
    for stride in (_SAMPLE, 1):
        cost = functools.partial(_mean_cost, model, history, stride, unit)
        while True:
            x = _descend(model.space, cost, cuts, x)
            if cuts.linearise(x)[0].max(initial=0) > _SLACK:
                x = _descend(model.space, cost, cuts, _feasible_point(model.space, cuts, x))
            if not cuts.add_broken(x):
                break

    values, rows = cuts.linearise(x)
    slope = cost(x)[1:]
    if values.max(initial=0) > _SLACK or not np.isfinite(slope).all():
        raise RunError("SLSQP found no feasible point with a finite gradient")
    _, lowest = Program(model.space, lambda y: slope @ y).minimise(x, values, rows)
    if (gap := slope @ (x - lowest)) <= _GAP:
        return "optimal", x
    return f"inaccurate: it may be up to {gap * unit:.3g} a round above the true one", x


def _mean_cost(model: CustomModel, history: History, stride: int, unit: float, x: Floats) -> Floats:
    """Return the mean cost followed by its gradient. A record that repeats is evaluated once."""
    total, count = np.zeros(1 + len(x)), 0
    for batch in history():
        records, repeats = np.unique(batch[::stride], axis=0, return_counts=True)
        total += repeats @ np.array([model.cost_and_gradient(x, record) for record in records])
        count += repeats.sum()
    return total / (count * unit)


def _descend(space: Product, cost: Callable[[Floats], Floats], cuts: Cuts, x: Floats) -> Floats:
    region = Region(space)
    widths, sums = region.widths, region.sums.toarray()

    def inside(z: Floats) -> Floats:
        return np.clip(region.point(z), space.lower, space.upper)

    def objective(z: Floats) -> tuple[float, Floats]:
        both = cost(inside(z))
        return both[0] - offset, both[1:] * widths

    @functools.lru_cache(1)
    def slack(key: bytes) -> tuple[Floats, Floats]:
        z = np.frombuffer(key)
        values, rows = cuts.linearise(inside(z))
        masks = np.zeros((len(region.balls), len(z)))
        for mask, ball in zip(masks, region.balls, strict=True):
            mask[ball] = 1
        return np.r_[-values, 0.25 - masks @ z**2], np.vstack([-rows * widths, -2 * masks * z])

    offset = cost(x)[0]
    start = (x - space.centre) / np.where(widths > 0, widths, 1.0)
    constraints: list[Any] = []
    if len(slack(start.tobytes())[0]):
        values, rows = (lambda z, part=part: slack(z.tobytes())[part] for part in (0, 1))
        constraints.append({"type": "ineq", "fun": values, "jac": rows})
    if len(sums):
        constraints.append({"type": "eq", "fun": lambda z: sums @ z, "jac": lambda _: sums})
    result = scipy.optimize.minimize(
        objective,
        start,
        method="SLSQP",
        jac=True,
        bounds=scipy.optimize.Bounds(region.lower, region.upper),
        constraints=constraints,
        options={"ftol": 1e-14, "maxiter": 500},
    )
    return space.project(region.point(result.x))


def _feasible_point(space: Product, cuts: Cuts, x: Floats) -> Floats:
    """Project on more and more tangent planes, until the cuts hold or nothing is left."""
    import cvxpy as cp

    anchor = x
    program = Program(space, lambda y: cp.sum_squares((y - anchor) / (space.diameter or 1)))
    values, rows = np.empty(0), np.empty((0, len(x)))
    for _ in range(_MOST_PLANES):
        here, slopes = cuts.linearise(x)
        if here.max() <= _SLACK:
            break
        values, rows = np.r_[values, here + slopes @ (anchor - x)], np.vstack([rows, slopes])
        _, x = program.minimise(anchor, values, rows)
    return x
