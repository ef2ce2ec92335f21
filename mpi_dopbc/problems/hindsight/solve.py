"""Choose a solver for the best fixed action, and see that the problem's units do not mislead it.

Narrow the bounds that stand in for infinity, within which no solver can place a small answer.
"""

from __future__ import annotations

import contextlib
import copy
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from mpi_dopbc.arrays import Floats
from mpi_dopbc.errors import RunError, explain
from mpi_dopbc.problems.hindsight import conic, general
from mpi_dopbc.problems.hindsight.conic import solve_expressions, verified
from mpi_dopbc.problems.hindsight.constraints import Cuts, InfeasibleError
from mpi_dopbc.problems.hindsight.general import slsqp_applies
from mpi_dopbc.problems.hindsight.timer import OutOfTimeError, Timer
from mpi_dopbc.problems.model import ConicModel, Hindsight, History, Model, mean
from mpi_dopbc.problems.sets import Box, Product
from mpi_dopbc.problems.user.expressions import has_expressions
from mpi_dopbc.problems.user.model import CustomModel

# (model, history, cuts, unit of cost, first point) -> the status and the action
Solver = Callable[[Any, History, Cuts, float, Floats], tuple[str, Floats]]

REFINEMENTS = 4
_COARSE, _FINEST = 1e-3, 1e-9  # shares of the unit: an answer that needs a finer one, and how fine

_WIDE = 1e3  # a width; narrower boxes are taken to be meant
_NEAR, _KEPT = 1e-4, 1e-3  # shares of the width


def best_fixed_action(model: Model, history: History, seconds: float | None = None) -> Hindsight:
    """Return the best fixed action, or why there is none. It shows its own progress.

    It raises only `Stopped`: a run's other results must outlive a solver's failure.

    Args:
        model: The problem.
        history: The records of its rounds.
        seconds: The time limit of the general solve, which a user's problem needs if it gives
            neither CVXPY expressions nor its optimum. By default, `general.default_seconds`.
    """
    timer = Timer()
    history, name = timer.watched(history), "none"
    try:
        with np.errstate(all="ignore"):
            if own := model.own_optimum(history):
                return verified(model, history, own) if isinstance(model, CustomModel) else own
            name = "Clarabel"
            if isinstance(model, ConicModel):
                return _result(name, *_solve_zooming(conic.solve_conic, model, history, history))
            assert isinstance(model, CustomModel)
            if has_expressions(model):
                with contextlib.suppress(conic.UnsolvedError):  # the general solve may yet succeed
                    return _result(
                        name, *_solve_zooming(solve_expressions, model, history, history)
                    )
            name = "SLSQP" if slsqp_applies(model) else "bundle"
            if model.dimension > general.LARGEST:
                size = f"the general solve takes up to {general.LARGEST:,} values"
                return Hindsight(f"skipped: {size}; {general.ADVICE}")
            timer.limit(general.default_seconds(model, history) if seconds is None else seconds)
            solve = functools.partial(general.solve_general, timer=timer)
            return _result(name, *_solve_zooming(solve, model, history, timer.timed(history)))
    except InfeasibleError:
        return Hindsight("infeasible: no fixed action is feasible in every round", name)
    except Exception as error:
        return Hindsight(f"failed: {explain(error)}", name)


def finer_unit(unit: float, cost: float) -> float | None:
    """Return the unit in which to solve again, if the cost that was found is far below this one.

    A solver's tolerance is a share of the unit. One link a million times slower than the rest, or
    a steep cost in a far corner, would otherwise hide the whole optimum within it.
    """
    return max(abs(cost), _FINEST * unit) if 0 < abs(cost) < _COARSE * unit else None


def _result(solver: str, status: str, action: Floats) -> Hindsight:
    return Hindsight(status, solver, None if status.startswith("failed") else action)


def _solve_zooming(
    solve: Solver, model: Model, history: History, scans: History
) -> tuple[str, Floats]:
    """Solve, and again in a narrower set for as long as the answer is a speck in a wide box.

    `scans` is the history in which broken constraints are sought, which may have a time limit.
    """
    status, action = _solve_refining(solve, model, history, Cuts(model, scans))
    closer = copy.copy(model)
    while (part := narrowed(closer.space, action)) is not None:
        closer.space = part
        try:
            finer = _solve_refining(solve, closer, history, Cuts(closer, scans))
        except OutOfTimeError:
            finer = None
        if finer is None or is_held_back(model.space, part, finer[1]):
            doubt = "inaccurate: a box is too wide for the solver; narrow it"
            return doubt if status == "optimal" else status, action
        status, action = finer
    return status, action


def _solve_refining(
    solve: Solver, model: Model, history: History, cuts: Cuts
) -> tuple[str, Floats]:
    """Solve in units of the cost's range, and again in finer ones if the answer is far below it."""
    unit = cost_unit(model, history)
    status, action = solve(model, history, cuts, unit, model.space.centre)
    cost = _mean_cost(model, history, action)
    for _ in range(REFINEMENTS):
        if not (unit := finer_unit(unit, cost) or 0.0):
            break
        try:
            _, finer = solve(model, history, cuts, unit, action)
        except (InfeasibleError, RunError):  # past what the arithmetic can resolve, or out of time
            break
        if cuts.excess(finer):
            continue
        finer_cost = _mean_cost(model, history, finer)
        if finer_cost < cost or cuts.excess(action):
            action, cost = finer, finer_cost
    if excess := cuts.excess(action):
        status = f"failed: the solver's best point breaks a constraint by {excess:.3g}"
    return status, action


def _mean_cost(model: Model, history: History, x: Floats) -> float:
    return float(mean(model.values_at(x, records)[0] for records in history())[0])


def cost_unit(model: Model, history: History) -> float:
    """Return by how much a round's cost varies over the set, to make tolerances relative."""
    space = model.space
    signs = np.random.default_rng(0).choice([-1, 1], (2, space.size))
    points = [model.start, *space.project(space.centre + signs * (space.upper - space.lower) / 4)]
    for records in history():
        sample = records[:: len(records) // 32 + 1]
        costs = np.array([model.values_at(point, sample)[0] for point in [space.centre, *points]])
        changes = np.abs(costs[1:] - costs[0]).mean(axis=1)
        if len(changes := changes[np.isfinite(changes) & (changes > 0)]):
            return float(np.median(changes))
    return 1.0


def narrowed(space: Product, x: Floats) -> Product | None:
    """Return the set with each wide interval cut down where x is at about its smallest value."""
    widths, smallest = space.upper - space.lower, np.clip(0, space.lower, space.upper)
    boxes = np.repeat([isinstance(piece, Box) for piece in space.pieces], np.diff(space.offsets))
    chosen = boxes & (widths > _WIDE) & (np.abs(x - smallest) < _NEAR * widths)
    if not chosen.any():
        return None
    reach = np.where(chosen, _KEPT * widths, np.inf)
    lower, upper = np.fmax(space.lower, smallest - reach), np.fmin(space.upper, smallest + reach)
    spans = map(slice, space.offsets[:-1], space.offsets[1:])
    return Product(
        *(
            Box(lower[span], upper[span]) if isinstance(piece, Box) else piece
            for piece, span in zip(space.pieces, spans, strict=True)
        )
    )


def is_held_back(whole: Product, part: Product, x: Floats) -> bool:
    """Whether x is at a bound that only the part has. If not, it is optimal in the whole."""
    margin = 1e-3 * (part.upper - part.lower)
    low = (part.lower > whole.lower) & (x < part.lower + margin)
    high = (part.upper < whole.upper) & (x > part.upper - margin)
    return bool((low | high).any())
