"""The optimum of a problem that CVXPY can express, by the interior-point solver Clarabel."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from mpi_dopbc.arrays import Floats
from mpi_dopbc.errors import RunError
from mpi_dopbc.problems.hindsight.cuts import Cuts, InfeasibleError
from mpi_dopbc.problems.hindsight.region import Region
from mpi_dopbc.problems.hindsight.timer import Waiting
from mpi_dopbc.problems.model import ConicModel, History
from mpi_dopbc.problems.sets import Product

# Tolerances, each with the share of the way to the boundary that a step may go. They are tried in
# turn until the solver meets one. Shorter steps help where it stalls on an exponential cone.
_ATTEMPTS = ((1e-11, 0.99), (1e-9, 0.99), (1e-7, 0.99), (1e-9, 0.8), (1e-7, 0.6))


class UnsolvedError(RunError):
    """Clarabel gave up, with neither an answer nor a proof that there is none."""


def solve(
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
