"""Use what a user's problem gives towards its optimum: CVXPY expressions, or the action itself.

Either way the answer is checked against the sets, and against the problem's own `constraint` in
every round.
"""

from __future__ import annotations

import numpy as np

from mpi_dopbc.arrays import Floats
from mpi_dopbc.errors import RunError
from mpi_dopbc.problems.hindsight.conic import Program
from mpi_dopbc.problems.hindsight.cuts import Cuts
from mpi_dopbc.problems.model import Hindsight, History
from mpi_dopbc.problems.user import expressions
from mpi_dopbc.problems.user.model import CustomModel

_LENIENCE = 1e-4  # towards the user's own solver, as a share of the size of a set or a constraint


def solve(
    model: CustomModel, history: History, cuts: Cuts, unit: float, start: Floats
) -> tuple[str, Floats]:
    """Solve the problem's CVXPY expressions, with the constraints of all the rounds at once."""
    records = model.all_records(history)
    total = unit * len(records)
    program = Program(model.space, lambda x: expressions.total_cost(model, x, records) / total)
    status, action = program.minimise(expressions.constraints(model, program.x, records))
    if fault := _broken_constraint(model, history, action):
        raise RunError(f"the solution under cvxpy_constraints {fault}, so the two disagree")
    return status, action


def verified(model: CustomModel, history: History, own: Hindsight) -> Hindsight:
    """Return the problem's own optimum if it is feasible. That it is optimal is taken on trust."""
    assert own.action is not None
    nearest = model.space.project(own.action) if np.isfinite(own.action).all() else np.nan
    size = min(model.space.diameter, 1 + float(np.linalg.norm(nearest)))
    if not np.linalg.norm(nearest - own.action) <= _LENIENCE * size + 1e-12:
        return Hindsight(f"failed: {own.solver} returned a point outside the sets", own.solver)
    if fault := _broken_constraint(model, history, own.action):
        return Hindsight(f"failed: the point that {own.solver} returned {fault}", own.solver)
    return Hindsight(own.status, own.solver, model.space.project(own.action))


def _broken_constraint(model: CustomModel, history: History, x: Floats) -> str | None:
    """Describe the first constraint that x breaks by more than a solver's tolerance, if any."""
    slopes, done = model.subgradient("constraint"), 0
    widths = model.space.upper - model.space.lower
    sizes = np.abs(x) + np.minimum(widths, 1.0) / 10
    for records in history() if model.constraints else ():
        g = model.constraints_at(x, records)
        for k, row in enumerate(np.nan_to_num(g, nan=np.inf).argmax(axis=0).tolist()):
            if g[row, k] <= 0:
                continue
            terms = np.nan_to_num(np.abs(slopes(0, x, records[row])[:, k]) @ sizes, posinf=0)
            if not g[row, k] <= _LENIENCE * terms:
                where = f" in round {done + row + 1}" if done + len(records) > 1 else ""
                return f"breaks constraint {k} by {g[row, k]:.3g}{where}"
        done += len(records)
    return None
