"""A user's cost and constraints as CVXPY expressions, checked against the functions."""

from __future__ import annotations

import reprlib
from typing import Any

import numpy as np

from mpi_dopbc.arrays import SINGLE_ROUNDING, Floats
from mpi_dopbc.errors import RowError
from mpi_dopbc.problems.convex_set import ConvexSet
from mpi_dopbc.problems.user.model import CustomModel, invoke

_POINTS = 4


def has_expressions(model: CustomModel) -> bool:
    """Whether the problem describes itself to CVXPY, and so does each of its own sets."""
    own_sets = [piece for piece in model.space.pieces if isinstance(piece, ConvexSet)]
    return "cvxpy_cost" in model.hooks and all(piece.cvxpy for piece in own_sets)


def total_cost(model: CustomModel, x: Any, records: Floats) -> Any:
    """Return the user's expression for the sum of the costs, which must be a convex scalar."""
    import cvxpy as cp

    cost = invoke(model.problem, "cvxpy_cost", 0, x, records.copy())
    if not isinstance(cost, cp.Expression) or cost.size != 1:
        found = f"shape {cost.shape}" if isinstance(cost, cp.Expression) else reprlib.repr(cost)
        raise RowError(0, f"cvxpy_cost returned {found}, not one CVXPY expression for the total")
    if not cost.is_convex():
        raise RowError(0, "cvxpy_cost is not convex by CVXPY's rules (DCP)")
    return cp.sum(cost)


def constraints(model: CustomModel, x: Any, records: Floats) -> list[Any]:
    """Return the user's CVXPY constraints for these rounds, which must be convex."""
    import cvxpy as cp

    if "cvxpy_constraints" not in model.hooks:
        return []
    given = invoke(model.problem, "cvxpy_constraints", 0, x, records.copy())
    listed = list(given) if isinstance(given, list | tuple) else [given]
    for item in listed:
        if not isinstance(item, cp.Constraint):
            wanted = "not a constraint such as `g <= 0`"
            raise RowError(0, f"cvxpy_constraints returned {reprlib.repr(item)}, {wanted}")
        if not item.is_dcp():
            raise RowError(0, "one of cvxpy_constraints is not convex by CVXPY's rules (DCP)")
    return listed


def disagreements(model: CustomModel, record: Floats) -> list[str]:
    """Return a message for each expression that differs from its function under this record.

    The costs may differ by a constant. An expression with variables of its own has no value to
    compare, and is taken on trust.
    """
    import cvxpy as cp

    x, points = cp.Variable(model.dimension), model.inner_points(_POINTS)
    records = model.all_records(lambda: iter([record[None]] * 2))  # two tell a sum from a mean
    cost, limits = total_cost(model, x, records), constraints(model, x, records)
    f, g = model.values_under(points, record)
    costs, wrongly_judged = [], False
    for point, worst in zip(points, g.max(axis=1, initial=-np.inf), strict=True):
        x.value = point
        costs.append(np.nan if cost.value is None else float(cost.value) / 2)
        if all(argument.value is not None for limit in limits for argument in limit.args):
            broken = any(np.max(limit.violation()) > 0 for limit in limits)
            clear = abs(worst) > SINGLE_ROUNDING * np.abs(g).max(initial=0)
            wrongly_judged |= clear and broken != (worst > 0)
    found = []
    if np.ptp(costs - f) > SINGLE_ROUNDING * np.abs(f).max():
        found.append("cvxpy_cost disagrees with the sum of cost over the records")
    if wrongly_judged:
        found.append("cvxpy_constraints disagrees with constraint in round 1")
    return found
