"""The built-in problems' optimum, through CVXPY and Clarabel."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from mpi_dopbc.arrays import Floats
from mpi_dopbc.errors import RunError
from mpi_dopbc.hindsight.cuts import Cuts, InfeasibleError
from mpi_dopbc.hindsight.region import Region
from mpi_dopbc.problems.model import ConicModel, History
from mpi_dopbc.problems.sets import Product

_TOLERANCES = (1e-11, 1e-9, 1e-7)  # each is tried until the solver meets one


def solve(
    model: ConicModel, history: History, cuts: Cuts, unit: float, start: Floats
) -> tuple[str, Floats]:
    program = Program(model.space, lambda x: model.mean_cost(x, history(), unit))
    while True:
        status, action = program.minimise(start, *cuts.linearise(start))
        if not cuts.add_broken(action):
            return status, action


class Program:
    """Minimise a CVXPY expression over an action set and linear constraints."""

    def __init__(self, space: Product, cost: Callable[[Any], Any]) -> None:
        import cvxpy as cp

        self._space, self._region = space, (region := Region(space))
        self._z = z = cp.Variable(space.size)
        self._x = space.centre + cp.multiply(region.widths, z)
        self._objective = cp.Minimize(cost(self._x))
        self._inside = [z >= region.lower, z <= region.upper]
        self._inside += [cp.norm(z[ball]) <= 0.5 for ball in region.balls]
        if region.sums.shape[0]:
            self._inside.append(region.sums @ z == 0)

    def minimise(self, point: Floats, values: Floats, rows: Floats) -> tuple[str, Floats]:
        """Return the status and the minimiser subject to values + rows (x - point) <= 0."""
        import cvxpy as cp

        ranges = np.linalg.norm(rows * self._region.widths, axis=1)
        units = np.where(ranges > 0, ranges, np.abs(values) + (values == 0))
        values, rows = values / units, rows / units[:, None]
        cut = [rows @ self._x <= rows @ point - values] if len(values) else []
        problem, rough = cp.Problem(self._objective, self._inside + cut), None
        for tolerance in _TOLERANCES:
            options = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tolerance)
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")  # the status says the same
                    problem.solve(cp.CLARABEL, **options)
            except cp.SolverError:
                continue
            if problem.status == cp.INFEASIBLE:
                raise InfeasibleError
            if problem.status == cp.OPTIMAL:
                return "optimal", self._action()
            if problem.status == cp.OPTIMAL_INACCURATE:
                rough = self._action()
        if rough is None:
            raise RunError(f"Clarabel ended with the status {problem.status or 'solver error'}")
        return "inaccurate: Clarabel met only its reduced tolerances", rough

    def _action(self) -> Floats:
        return self._space.project(self._region.point(np.asarray(self._z.value)))
