"""The optimum of a problem that CVXPY can express, by the interior-point solver Clarabel.

Use what a user's problem gives towards its optimum: CVXPY expressions, or the action itself.

Either way the answer is checked against the sets, and against the problem's own `constraint` in
every round.
"""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from mpi_dopbc.arrays import Floats
from mpi_dopbc.errors import RunError
from mpi_dopbc.problems.hindsight.constraints import Cuts, InfeasibleError, Region
from mpi_dopbc.problems.hindsight.timer import Waiting
from mpi_dopbc.problems.model import ConicModel, Hindsight, History
from mpi_dopbc.problems.sets import Product
from mpi_dopbc.problems.user import expressions
from mpi_dopbc.problems.user.model import CustomModel

# Tolerances, each with the share of the way to the boundary that a step may go. They are tried in
# turn until the solver meets one. Shorter steps help where it stalls on an exponential cone.
_ATTEMPTS = ((1e-11, 0.99), (1e-9, 0.99), (1e-7, 0.99), (1e-9, 0.8), (1e-7, 0.6))

_LENIENCE = 1e-4  # towards the user's own solver, as a share of the size of a set or a constraint


class UnsolvedError(RunError):
    """Clarabel gave up, with neither an answer nor a proof that there is none."""


def solve_conic(
    model: ConicModel, history: History, cuts: Cuts, unit: float, start: Floats
) -> tuple[str, Floats]:
    program = Program(model.space, lambda x: model.mean_cost(x, history(), unit))
    while True:
        status, action = program.minimise(program.linear(start, *cuts.linearise(start)))
        if not cuts.add_broken(action):
            return status, action


def without_units(values: Floats, rows: Floats, widths: Floats) -> tuple[Floats, Floats]:
    """Divide each linear constraint by the amount by which it varies over a box."""
    ranges = np.linalg.norm(rows * widths, axis=1)
    units = np.where(ranges > 0, ranges, np.abs(values) + (values == 0))
    return values / units, rows / units[:, None]


class Program:
    """Minimise a CVXPY expression over an action set, subject to further constraints."""

    def __init__(self, space: Product, cost: Callable[[Any], Any]) -> None:
        import cvxpy as cp

        self._space, self._region = space, (region := Region(space))
        self._z = z = cp.Variable(space.size)
        self.x = space.centre + cp.multiply(region.widths, z)
        self._objective = cp.Minimize(cost(self.x))
        self._inside = region.constraints(z)

    def linear(self, point: Floats, values: Floats, rows: Floats) -> list[Any]:
        """Return the constraints values + rows (x - point) <= 0, each in units of its range."""
        values, rows = without_units(values, rows, self._region.widths)
        return [rows @ self.x <= rows @ point - values] if len(values) else []

    def minimise(self, constraints: list[Any]) -> tuple[str, Floats]:
        """Return the status and the minimiser, or raise `InfeasibleError` or `UnsolvedError`."""
        import cvxpy as cp

        problem, rough = cp.Problem(self._objective, self._inside + constraints), None
        waiting = Waiting("solving with Clarabel: second")
        for tolerance, step in _ATTEMPTS:
            options = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tolerance)
            options["max_step_fraction"] = step
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")  # the status says the same
                    waiting.run(functools.partial(problem.solve, cp.CLARABEL, **options))
            except cp.SolverError:
                continue
            if problem.status == cp.INFEASIBLE:
                raise InfeasibleError
            if problem.status == cp.OPTIMAL:
                return "optimal", self._action()
            if problem.status == cp.OPTIMAL_INACCURATE:
                rough = self._action()
        if rough is None:
            raise UnsolvedError(
                f"Clarabel ended with the status {problem.status or 'solver error'}"
            )
        return "inaccurate: Clarabel met only its reduced tolerances", rough

    def _action(self) -> Floats:
        return self._space.project(self._region.point(np.asarray(self._z.value)))


def solve_expressions(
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
