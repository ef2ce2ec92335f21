"""Solve with the constraints found so far, add those that the answer breaks, and repeat."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np

from mpi_dopbc.arrays import Floats
from mpi_dopbc.errors import RunError, explain
from mpi_dopbc.hindsight import conic, gradient, zoom
from mpi_dopbc.hindsight.cuts import Cuts, InfeasibleError
from mpi_dopbc.problems.model import ConicModel, Hindsight, History, Model, mean

_REFINEMENTS = 4
_COARSE, _FINEST = 1e-3, 1e-9  # shares of the unit: an answer that needs a finer one, and how fine


def best_fixed_action(model: Model, history: History) -> Hindsight:
    """Never raises: a run's other results must outlive a solver's failure."""
    solver = "Clarabel" if isinstance(model, ConicModel) else "SLSQP"
    try:
        with np.errstate(all="ignore"):
            if own := model.own_optimum(history):
                return own
            status, action = _solve_zooming(model, history)
    except InfeasibleError:
        return Hindsight("infeasible: no fixed action is feasible in every round", solver)
    except Exception as error:
        return Hindsight(f"failed: {explain(error)}", solver)
    return Hindsight(status, solver, None if status.startswith("failed") else action)


def _solve_zooming(model: Model, history: History) -> tuple[str, Floats]:
    """Solve, and again in a narrower set for as long as the answer is a speck in a wide box."""
    status, action = _solve(model, history)
    closer = copy.copy(model)
    while (part := zoom.narrowed(closer.space, action)) is not None:
        closer.space = part
        closer_status, closer_action = _solve(closer, history)
        if zoom.is_held_back(model.space, part, closer_action):
            doubt = "inaccurate: a box is too wide for the solver; narrow it"
            return doubt if status == "optimal" else status, action
        status, action = closer_status, closer_action
    return status, action


def _solve(model: Model, history: History) -> tuple[str, Floats]:
    """Solve in units of the cost's range, and again in finer ones if the answer is far below it.

    A solver's tolerance is a share of the unit. One link a million times slower than the rest, or
    a steep cost in a far corner, would otherwise hide the whole optimum within it.
    """
    solve: Any = conic.solve if isinstance(model, ConicModel) else gradient.solve
    cuts, unit = Cuts(model, history), _cost_unit(model, history)
    status, action = solve(model, history, cuts, unit, model.space.centre)
    cost = _mean_cost(model, history, action)
    for _ in range(_REFINEMENTS):
        if not 0 < abs(cost) < _COARSE * unit:
            break
        unit = max(abs(cost), _FINEST * unit)
        try:
            _, finer = solve(model, history, cuts, unit, action)
        except (InfeasibleError, RunError):  # past what the arithmetic can resolve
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


def _cost_unit(model: Model, history: History) -> float:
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
