"""The optimum of a user's problem from its values and gradients alone, within a time limit.

SLSQP goes first, but its own verdict is not trusted. The bundle method has the last word: it
confirms SLSQP's answer or goes on from there, and it bounds the error.

The general solve's first attempt, by SciPy's SLSQP, which is quick where all is smooth.
"""

from __future__ import annotations

import contextlib
import functools
from collections import Counter
from time import monotonic
from typing import Any

import numpy as np

from mpi_dopbc.arrays import Floats
from mpi_dopbc.errors import RunError
from mpi_dopbc.problems.hindsight.bundle import ENOUGH, Bundle, Cost
from mpi_dopbc.problems.hindsight.constraints import Cuts, Region
from mpi_dopbc.problems.hindsight.timer import OutOfTimeError, Timer
from mpi_dopbc.problems.model import History, Model
from mpi_dopbc.problems.sets import Product
from mpi_dopbc.problems.user.model import CustomModel

LARGEST = 4000  # d; the bundle method holds about ten d x d matrices
ADVICE = "a problem can give cvxpy_cost or hindsight_optimum instead"

_SAMPLE = 16  # a first solve on one record in so many finds most of the constraints cheaply
_SECONDS, _PASSES = 60.0, 500

_LARGEST = 1000  # d; one iteration takes time of order d^3, and cannot be interrupted
_MOST_BACKTRACKS = 60


def default_seconds(model: CustomModel, history: History) -> float:
    """Return a minute, or for a long run the time of 500 evaluations of all its rounds."""
    sample, began = next(history())[:_SAMPLE], monotonic()
    model.values_at(model.start, sample)
    each = (monotonic() - began) / len(sample)
    return max(_SECONDS, _PASSES * each * sum(map(len, history())))


def solve_general(
    model: CustomModel, history: History, cuts: Cuts, unit: float, start: Floats, timer: Timer
) -> tuple[str, Floats]:
    space, x, bundle = model.space, start, Bundle(model.space, cuts, timer)
    rough, cost = (_mean_cost(model, history, stride, unit, timer) for stride in (_SAMPLE, 1))
    if slsqp_applies(model):
        with timer.part(1 / 3), contextlib.suppress(StalledError):
            for stage in (rough, cost):
                x = _feasible_descent(space, stage, cuts, bundle, x)
                while cuts.add_broken(x):
                    x = _feasible_descent(space, stage, cuts, bundle, x)
    cause = ""
    try:
        bundle.minimise(cost, x, model.rounding("cost"), unit)
    except OutOfTimeError as error:
        if bundle.gap == np.inf:
            raise OutOfTimeError(f"{error}; {ADVICE}") from None
        cause = f", as the solve reached its time limit of {timer.seconds:.3g} s; {ADVICE}"
    if bundle.best is None or bundle.gap == np.inf:
        raise RunError("rounding kept the solver from bounding its error")
    if bundle.gap <= ENOUGH:
        return "optimal", bundle.best
    if not cause and model.in_float32:
        cause = ", as the problem computes in float32"
    bound = f"it may be up to {bundle.gap * unit:.3g} a round above the true one"
    return f"inaccurate: {bound}{cause}", bundle.best


def _feasible_descent(space: Product, cost: Cost, cuts: Cuts, bundle: Bundle, x: Floats) -> Floats:
    """Descend, and where SLSQP ends outside the cuts, try once more from within."""
    if not cuts.excess(x := descend(space, cost, cuts, x)):
        return x
    within = bundle.nearby_feasible(x, every_round=False)
    x = descend(space, cost, cuts, within)
    return within if cuts.excess(x) else x


def _mean_cost(
    model: CustomModel, history: History, stride: int, unit: float, timer: Timer
) -> Cost:
    """Return the mean cost of every `stride`-th round. A record that repeats is evaluated once."""
    gradient = model.subgradient("cost")

    @functools.lru_cache(1)  # each stage starts from the point at which the last one ended
    def evaluate(key: bytes) -> Floats:
        x, total, count = np.frombuffer(key), np.zeros(1 + model.dimension), 0
        for batch in history():
            for record, repeats in Counter(row.tobytes() for row in batch[::stride]).items():
                timer.check()
                total[0] += repeats * model.value("cost", x, np.frombuffer(record))[0]
                total[1:] += repeats * gradient(0, x, np.frombuffer(record))[:, 0]
                count += repeats
        return total / (count * unit)

    return lambda x: evaluate(x.tobytes())


class StalledError(Exception):
    """SLSQP's steps keep failing, as they do at a kink or on the rounding of float32."""


def slsqp_applies(model: Model) -> bool:
    """Whether the problem is small and precise enough, and its sets have smooth descriptions."""
    region = Region(model.space)
    smooth = len(region.curved) == len(region.balls)
    return smooth and model.dimension <= _LARGEST and not model.in_float32


def descend(space: Product, cost: Cost, cuts: Cuts, x: Floats) -> Floats:
    """Return where SLSQP ends when it starts from x. That need not meet the cuts."""
    import scipy.optimize  # which is slow to load, and which few runs need

    region, backtracks = Region(space), 0
    widths, sums, units = region.widths, region.sums.toarray(), cuts.ranges(x)

    def inside(z: Floats) -> Floats:
        return np.clip(region.point(z), space.lower, space.upper)

    def objective(z: Floats) -> tuple[float, Floats]:
        nonlocal backtracks
        if (backtracks := backtracks + 1) > _MOST_BACKTRACKS:
            raise StalledError
        both = cost(inside(z))
        return both[0] - offset, both[1:] * widths

    def step_taken(z: Floats) -> None:
        nonlocal backtracks
        backtracks -= 1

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
    start = region.coordinates(x)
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
        callback=step_taken,
        bounds=scipy.optimize.Bounds(region.lower, region.upper),
        constraints=constraints,
        options={"ftol": 1e-14, "maxiter": 500},
    )
    return space.project(region.point(result.x))
