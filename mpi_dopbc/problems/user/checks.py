"""Look for the usual mistakes in a user's own problem before it runs."""

from __future__ import annotations

import numpy as np

from mpi_dopbc.arrays import SINGLE_ROUNDING, Flags, Floats
from mpi_dopbc.errors import InputError
from mpi_dopbc.problems.model import Model
from mpi_dopbc.problems.sets import ActionSet, Product
from mpi_dopbc.problems.user.expressions import disagreements
from mpi_dopbc.problems.user.model import CustomModel, defines
from mpi_dopbc.problems.user.problem import CommonProblem, Problem

_NAMES = ("cost", "constraint")
_CHORDS = 4


def check_attributes(problem: Problem) -> None:
    name, sets = type(problem).__name__, getattr(problem, "sets", None)
    if isinstance(problem, CommonProblem):
        agents = getattr(problem, "agents", None)
        if not isinstance(agents, int | np.integer) or agents < 1:
            raise InputError(f"{name} needs `agents`: their number, which __init__ may take")
        if not isinstance(getattr(problem, "set", None), ActionSet):
            raise InputError(f"{name} needs `set`: the one action set of the common decision")
    if not isinstance(sets, list | tuple) or not sets:
        raise InputError(f"{name} needs `sets`: a list with an action set for each agent")
    space = Product(*sets)
    if not isinstance(problem.constraints, int | np.integer) or problem.constraints < 0:
        raise InputError(f"{name}.constraints must be the number of constraints")
    owners = (problem, *(kind for kind in type(problem).__mro__ if kind is not Problem))
    is_set = any("constraints" in vars(owner) for owner in owners)
    if not is_set and type(problem).constraint is not Problem.constraint:
        raise InputError(f"{name} defines constraint, so set `constraints` to their number")
    if problem.constraints and not defines(problem, "constraint"):
        raise InputError(f"{name}.constraints is {problem.constraints}, so it needs `constraint`")
    if defines(problem, "cvxpy_constraints") and not defines(problem, "cvxpy_cost"):
        raise InputError(f"{name} defines cvxpy_constraints, so it needs cvxpy_cost too")
    if problem.constraints and defines(problem, "cvxpy_cost") != defines(
        problem, "cvxpy_constraints"
    ):
        raise InputError(
            f"{name} has constraints and cvxpy_cost, so it needs cvxpy_constraints too"
        )
    if problem.start is not None:
        start = np.asarray(problem.start)
        if start.shape != (space.size,) or start.dtype.kind not in "fiu":
            raise InputError(f"{name}.start must be {space.size} numbers, the size of its sets")
        if not np.linalg.norm(space.project(start) - start) <= SINGLE_ROUNDING * space.diameter:
            raise InputError(f"{name}.start is outside its sets")


def broken_promises(model: CustomModel, record: Floats) -> list[str]:
    """Return a warning for each promise that round 1's functions break along a few chords."""
    ends, others = np.split(model.inner_points(2 * _CHORDS), 2)
    found = [
        f"{name} disagrees with a finite difference in round 1: check it"
        for name in _wrong_derivatives(model, record, ends[0], others[0])
    ]
    chords = _values(model, record, ends) + _values(model, record, others)
    middles = 2 * _values(model, record, (ends + others) / 2)
    rounding = SINGLE_ROUNDING * (np.abs(chords) + np.abs(middles)).max(axis=0)
    found += [
        f"{name} is not convex in round 1, so the hindsight optimum and the regret may be wrong"
        for name in _named(middles - chords > rounding)
    ]
    if defines(model.problem, "cvxpy_cost"):
        found += disagreements(model, record)
    if model.separable:
        # Two points may swap any agents' actions without changing the total of a separable sum.
        agents = np.repeat(np.arange(len(model.sets)), model.sizes)
        swapped = (agents >> np.arange(_CHORDS)[:, None]) % 2 == 1
        one, other = np.where(swapped, ends, others), np.where(swapped, others, ends)
        mixed = _values(model, record, one) + _values(model, record, other)
        found += [
            f"`separable` is set, but {name} is not a sum of terms in one agent's action each"
            for name in _named(np.abs(mixed - chords) > rounding)
        ]
    return found


def computed_in_float32(model: Model, record: Floats) -> frozenset[str]:
    """Return the functions that round x to float32, or whose values are all float32 numbers."""
    points = model.inner_points(_CHORDS)
    values = _values(model, record, points)
    rounded = _values(model, record, points.astype(np.float32).astype(float))
    single = (values == rounded).all(axis=0) | (values == values.astype(np.float32)).all(axis=0)
    varies = np.ptp(values, axis=0) > SINGLE_ROUNDING * np.abs(values).max(axis=0)
    return frozenset(_named((single & varies)[None]))


def _wrong_derivatives(model: CustomModel, record: Floats, x: Floats, towards: Floats) -> list[str]:
    """Return the methods that fail over steps of every length that is tried."""
    trials, lengths = [], [(1e-5, 1e-13), (1e-2, 1e-6)]
    if model.in_float32:  # the short step is lost in rounding, and the long one may cross a kink
        lengths.append((1e-3, 1e-6))
    for share, rounding in lengths:
        step = share * (towards - x)
        before, after = _values(model, record, np.array([x - step, x + step]))
        trials.append((step, rounding, before, after))
    found = []
    for name, outputs in (("cost", slice(1)), ("constraint", slice(1, None))):
        for method, slopes in model.given_derivatives(name, x, record).items():
            wrong = np.ones(slopes.shape[1], bool)
            for step, rounding, before, after in trials:
                error = np.abs((after - before)[outputs] / 2 - step @ slopes)
                allowed = 1e-3 * np.abs(step) @ np.abs(slopes) + rounding * np.abs(before[outputs])
                wrong &= error > allowed
            found += [method] * bool(wrong.any())
    return found


def _values(model: Model, record: Floats, points: Floats) -> Floats:
    """Return a row for each point: f, and then g."""
    return np.column_stack(model.values_under(points, record))


def _named(faults: Flags) -> list[str]:
    """Return the functions that have a fault. The first column is f's, and the others are g's."""
    return [name for name, part in zip(_NAMES, np.hsplit(faults, [1]), strict=True) if part.any()]
