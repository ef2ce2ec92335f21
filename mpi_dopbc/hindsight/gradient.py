"""A user's problem's optimum, from values and gradients alone, by SciPy's SLSQP.

SLSQP is quick on smooth problems, but its own verdict is not trusted: `bundle` has the last word.
"""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
import scipy.optimize

from mpi_dopbc.arrays import Floats
from mpi_dopbc.errors import RunError
from mpi_dopbc.hindsight import bundle
from mpi_dopbc.hindsight.cuts import Cuts
from mpi_dopbc.hindsight.region import Region
from mpi_dopbc.problems.adapter import CustomModel
from mpi_dopbc.problems.model import History
from mpi_dopbc.problems.sets import Product

_SAMPLE = 16  # a first solve on one record in so many finds most of the constraints cheaply
_GAP = 1e-5  # of the amount by which the cost varies over the set


def solve(
    model: CustomModel, history: History, cuts: Cuts, unit: float, start: Floats
) -> tuple[str, Floats]:
    space, x = model.space, start
    for stride in (_SAMPLE, 1):
        cost = _remembering(functools.partial(_mean_cost, model, history, stride, unit))
        x = _feasible_descent(space, cost, cuts, x)
        while cuts.add_broken(x):
            x = _feasible_descent(space, cost, cuts, x)
    if not np.isfinite(cost(x)).all():
        raise RunError("SLSQP ended where the cost or its gradient is not finite")
    x, gap = bundle.improve(space, cost, cuts, x, _GAP)
    while cuts.add_broken(x):
        x, gap = bundle.improve(space, cost, cuts, bundle.feasible_point(space, cuts, x), _GAP)
    if gap <= _GAP:
        return "optimal", x
    return f"inaccurate: it may be up to {gap * unit:.3g} a round above the true one", x


def _feasible_descent(space: Product, cost: bundle.Cost, cuts: Cuts, x: Floats) -> Floats:
    """Descend, and where SLSQP ends outside the cuts, try once more from within."""
    if not cuts.excess(x := _descend(space, cost, cuts, x)):
        return x
    within = bundle.feasible_point(space, cuts, x)
    x = _descend(space, cost, cuts, within)
    return within if cuts.excess(x) else x


def _remembering(cost: bundle.Cost) -> bundle.Cost:
    """Keep the last answer, which took a pass over the rounds: the next stage starts from it."""
    last = functools.lru_cache(1)(lambda key: cost(np.frombuffer(key)))
    return lambda x: last(x.tobytes())


def _mean_cost(model: CustomModel, history: History, stride: int, unit: float, x: Floats) -> Floats:
    """Return the mean cost followed by its gradient. A record that repeats is evaluated once."""
    total, count = np.zeros(1 + len(x)), 0
    for batch in history():
        records, repeats = np.unique(batch[::stride], axis=0, return_counts=True)
        total += repeats @ np.array([model.cost_and_gradient(x, record) for record in records])
        count += repeats.sum()
    return total / (count * unit)


def _descend(space: Product, cost: bundle.Cost, cuts: Cuts, x: Floats) -> Floats:
    region = Region(space)
    widths, sums, units = region.widths, region.sums.toarray(), cuts.ranges(x)

    def inside(z: Floats) -> Floats:
        return np.clip(region.point(z), space.lower, space.upper)

    def objective(z: Floats) -> tuple[float, Floats]:
        both = cost(inside(z))
        return both[0] - offset, both[1:] * widths

    @functools.lru_cache(1)
    def slack(key: bytes) -> tuple[Floats, Floats]:
        z = np.frombuffer(key)
        values, rows = cuts.linearise(inside(z))
        values, rows = values / units, rows / units[:, None]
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
