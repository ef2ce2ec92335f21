"""Call a method of a user's problem, and turn whatever goes wrong into one clear message.

A user's `Problem` as the `Model` that the rest of the package works with.

Finite differences, which stand in for the derivatives that a user's problem leaves out.
"""

from __future__ import annotations

import contextlib
import copy
import inspect
import reprlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpi_dopbc.arrays import Floats, Purpose, generator
from mpi_dopbc.errors import InputError, RowError, explain
from mpi_dopbc.files.user_classes import Portable
from mpi_dopbc.problems.model import Hindsight, History, Model, Oracle, Selection
from mpi_dopbc.problems.sets import ActionSet
from mpi_dopbc.problems.user.problem import Problem

Shape = tuple[int, ...]

DERIVATIVES = {"cost": "cost_gradient", "constraint": "constraint_jacobian"}

# (row, x, record) -> a row for each of some coordinates, with a column for each of the function's
# values. The array may be the user's own, so callers copy from it.
Slopes = Callable[[int, Floats, Floats], Floats]

_LEAST_SCALE = 1e-6  # of a coordinate's width
_SMOOTH = 1e-4  # the share of the steepest slope by which a slope may change within one step
# The steps that `subgradient` tries, and how far it moves the point, as shares of the usual step.
_ATTEMPTS = ((1.0, 0.0), (1e-3, 0.0), *[(1e-4, 1e-2)] * 6)


def defines(problem: Problem, name: str) -> bool:
    """Whether the user gave this optional method, in a class or as an attribute."""
    method = getattr(problem, name)
    return callable(method) and getattr(method, "__func__", None) is not getattr(Problem, name)


def invoke(problem: Problem, name: str, row: int, *args: Any) -> Any:
    """Return what the method returns. `row` says which agent or round of a batch is at fault."""
    method = getattr(problem, name)
    try:
        return method(*args)
    except (Exception, SystemExit) as error:
        code = getattr(inspect.unwrap(method), "__code__", None)
        raise RowError(row, f"{name} raised {explain(error, code and code.co_filename)}") from error


def call(problem: Problem, name: str, row: int, shape: Shape | None, *args: Any) -> Floats:
    """Return the method's result as a new array of this shape."""
    return as_array(invoke(problem, name, row, *args), name, row, shape).copy()


def as_array(returned: Any, name: str, row: int, shape: Shape | None) -> Floats:
    """Return a method's result as an array of this shape, which may share the user's memory."""
    if returned is None:
        raise RowError(row, f"{name} returned None")
    try:
        result = np.asarray(returned.toarray() if is_sparse(returned) else returned, dtype=float)
    except (TypeError, ValueError):
        what = f"{reprlib.repr(returned)}, which is not one array of numbers"
        raise RowError(row, f"{name} returned {what}; join its parts with numpy.hstack") from None
    if shape is None or result.shape == shape:
        return result
    if result.squeeze().shape != tuple(n for n in shape if n != 1) and (result.size or all(shape)):
        raise RowError(row, f"{name} returned shape {result.shape}, not {shape}")
    return result.reshape(shape)


def is_sparse(matrix: Any) -> bool:
    """Whether this is one of SciPy's sparse matrices, found out without importing SciPy."""
    return hasattr(matrix, "tocsc")


def copy_of(problem: Problem) -> Problem:
    with _copying(problem):
        return copy.deepcopy(problem)


def snapshot_of(problem: Problem) -> Portable[Problem]:
    """Return a copy of the problem as it is now, which can go to the other ranks."""
    with _copying(problem):
        return Portable(copy.deepcopy(problem), type(problem)).pack()


@contextlib.contextmanager
def _copying(problem: Problem) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        name = type(problem).__name__
        raise InputError(f"{name} cannot be copied to the agents: {error}") from error


class CustomModel(Model):
    """Calls, point by point, a copy of the problem that was made before round 1."""

    def __init__(self, snapshot: Portable[Problem], record_shape: Shape) -> None:
        self.problem = problem = snapshot.value
        super().__init__(problem.sets, problem.constraints)
        if problem.start is not None:
            self.start = self.space.project(np.array(problem.start, dtype=float))
        self.separable = problem.separable
        self._snapshot, self._record_shape = snapshot, record_shape
        self._shapes = {"cost": (), "constraint": (self.constraints,)}
        functions = list(DERIVATIVES) if self.constraints else ["cost"]
        self._whole = {name for name in functions if defines(problem, DERIVATIVES[name])}
        self._by_block = {n for n in functions if defines(problem, f"{DERIVATIVES[n]}_block")}
        self.differenced = [name for name in functions if name not in self._whole | self._by_block]

    def __reduce__(self) -> tuple[Any, ...]:
        # The sets may hold the user's code too, which only the snapshot can carry.
        return CustomModel, (self._snapshot, self._record_shape), {"in_float32": self.in_float32}

    def for_agents(self) -> Model:
        """Return the model that the rounds are played with."""
        return self

    def values(self, points: Floats, records: Floats) -> tuple[Floats, Floats]:
        f, g = np.empty(len(points)), np.empty((len(points), self.constraints))
        for row, (x, record) in enumerate(zip(points, records, strict=True)):
            f[row] = self._call("cost", row, (), x, record)
            if self.constraints:
                g[row] = self._call("constraint", row, g.shape[1:], x, record)
        return f, g

    def constraints_at(self, point: Floats, records: Floats) -> Floats:
        g = np.empty((len(records), self.constraints))
        for row, record in enumerate(records if self.constraints else ()):
            g[row] = self._call("constraint", row, g.shape[1:], point, record)
        return g

    def oracle(self, selection: Selection) -> Oracle:
        m, entries = self.constraints, len(selection.rows)
        ends = np.searchsorted(selection.rows, np.arange(selection.points + 1)).tolist()
        plans = []
        for own in map(slice, ends, ends[1:]):
            first = int(selection.columns[own.start]) if own.stop > own.start else 0
            columns = range(first, first + own.stop - own.start)
            plans.append((own, self._slopes("cost", columns), self._slopes("constraint", columns)))

        def linearise(points: Floats, record: Floats) -> tuple[Floats, Floats, Floats]:
            gradient, g = np.empty((entries, 1)), np.empty((len(points), m))
            jacobian = np.empty((entries, m))
            for row, (x, (own, of_cost, of_constraint)) in enumerate(
                zip(points, plans, strict=True)
            ):
                gradient[own] = of_cost(row, x, record)
                if m:
                    g[row] = self._call("constraint", row, (m,), x, record)
                    jacobian[own] = of_constraint(row, x, record)
            return gradient[:, 0], g, jacobian

        return linearise

    def _slopes(self, name: str, columns: range) -> Slopes:
        """Return the cheapest way that the problem offers to these derivatives of a function."""
        if not columns:
            return lambda row, x, record: np.empty((0, 1))
        if name in self._by_block and (name not in self._whole or len(columns) < self.dimension):
            return self._from_blocks(name, columns)
        if name in self._whole:
            return self._from_whole(name, columns)
        return self._from_differences(name, columns, Differences.gradient)

    def subgradient(self, name: str) -> Slopes:
        """Return a function's whole derivative, with the care at kinks that error bounds need."""
        if name in self.differenced:
            return self._from_differences(name, range(self.dimension), Differences.subgradient)
        return self._slopes(name, range(self.dimension))

    def value(self, name: str, x: Floats, record: Floats, row: int = 0) -> Floats:
        """Return "cost" or "constraint" alone, as a vector."""
        return self._call(name, row, self._shapes[name], x, record).flatten()

    def given_derivatives(self, name: str, x: Floats, record: Floats) -> dict[str, Floats]:
        """Return a function's whole derivative by each method that the user wrote for it."""
        ways = (("", self._whole, self._from_whole), ("_block", self._by_block, self._from_blocks))
        return {
            DERIVATIVES[name] + suffix: way(name, range(self.dimension))(0, x, record).copy()
            for suffix, names, way in ways
            if name in names
        }

    def all_records(self, history: History) -> Floats:
        """Return the rounds' records along a first axis, each in the shape that feedback gave."""
        records = np.concatenate(list(history()))
        return records.reshape(len(records), *self._record_shape)

    def own_optimum(self, history: History) -> Hindsight | None:
        name = "hindsight_optimum"
        if not defines(self.problem, name):
            return None
        if (given := invoke(self.problem, name, 0, self.all_records(history))) is None:
            return None
        return Hindsight("optimal", name, as_array(given, name, 0, (self.dimension,)).copy())

    def _from_whole(self, name: str, columns: range) -> Slopes:
        method, shape = DERIVATIVES[name], (*self._shapes[name], self.dimension)
        own = slice(columns.start, columns.stop)

        def slopes(row: int, x: Floats, record: Floats) -> Floats:
            whole = self._invoke(method, row, x, record)
            if is_sparse(whole) and whole.ndim == 2 and whole.shape == shape:
                return whole.tocsc()[:, own].toarray().T
            return as_array(whole, method, row, shape).reshape(-1, self.dimension)[:, own].T

        return slopes

    def _from_blocks(self, name: str, columns: range) -> Slopes:
        method, stops = f"{DERIVATIVES[name]}_block", self.starts + self.sizes
        touched = (stops > columns.start) & (self.starts < columns.stop) & (self.sizes > 0)
        agents = [(agent, int(self.sizes[agent])) for agent in np.flatnonzero(touched).tolist()]
        skipped = columns.start - self.starts[agents[0][0]]

        def slopes(row: int, x: Floats, record: Floats) -> Floats:
            blocks = [
                self._call(method, row, (*self._shapes[name], size), x, record, agent)
                .reshape(-1, size)
                .T.copy()
                for agent, size in agents
            ]
            return np.concatenate(blocks)[skipped : skipped + len(columns)]

        return slopes

    def _from_differences(self, name: str, columns: range, method: Callable[..., Floats]) -> Slopes:
        differences = Differences(
            self.space, slice(columns.start, columns.stop), self.rounding(name)
        )
        return lambda row, x, record: method(
            differences, lambda y: self.value(name, y, record, row), np.asarray(x, dtype=float)
        )

    def _invoke(self, name: str, row: int, x: Floats, record: Floats, *more: int) -> Any:
        # Copies, so that code which works in place harms no belief.
        shaped = record.reshape(self._record_shape).copy()
        return invoke(self.problem, name, row, np.array(x, dtype=float), shaped, *more)

    def _call(
        self, name: str, row: int, shape: Shape, x: Floats, record: Floats, *more: int
    ) -> Floats:
        return as_array(self._invoke(name, row, x, record, *more), name, row, shape)


@dataclass(frozen=True)
class Differences:
    """Differentiates a function that returns a vector, from two more values for each coordinate.

    The function may be undefined beyond the set's bounds, so no step crosses one: near a bound the
    central difference gives way to a one-sided formula of the same order. A coordinate that the set
    fixes has the derivative 0. The methods return a row for each coordinate.
    """

    space: ActionSet
    columns: slice
    noise: float  # the function's relative rounding error

    def gradient(self, function: Callable[[Floats], Floats], x: Floats) -> Floats:
        return self._slopes(function, x, self._steps(x))[0]

    def subgradient(self, function: Callable[[Floats], Floats], x: Floats) -> Floats:
        """Return slopes whose plane lies below a convex function even at a kink.

        Differences that straddle a kink mix the slopes of its two sides, each coordinate in its
        own proportion. So where the slope changes within a step, this tries shorter steps, and then
        steps about a point just beside x. Float32 has too few digits for that.
        """
        if self.noise > 1e-10:
            return self.gradient(function, x)
        own, usual, tried = self.columns, self._steps(x), []
        for number, (share, shift) in enumerate(_ATTEMPTS):
            point = x.copy()
            if shift:
                way = generator(0, Purpose.TRIAL_POINTS, number).uniform(-1, 1, len(usual))
                moved = x[own] + shift * usual * way
                point[own] = np.clip(moved, self.space.lower[own], self.space.upper[own])
            slopes, bends, here = self._slopes(function, point, share * usual)
            steepest = (np.abs(slopes) * share * usual[:, None]).max(axis=0)
            rounding = 10 * self.noise * (np.abs(here) + np.abs(x[own]) @ np.abs(slopes))
            if not (bends > _SMOOTH * steepest + rounding).any():
                return slopes
            tried.append(slopes)
        return tried[0]

    def _steps(self, x: Floats) -> Floats:
        """Return the steps that balance the rounding error against that of the formula."""
        own = self.columns
        widths = self.space.upper[own] - self.space.lower[own]
        scales = np.clip(np.maximum(np.abs(x[own]), 1.0), _LEAST_SCALE * widths, widths)
        return self.noise ** (1 / 3) * scales

    def _slopes(
        self, function: Callable[[Floats], Floats], x: Floats, sizes: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """Return the slopes, the second differences over the same points, and the value at x."""
        own = self.columns
        below, above = x[own] - self.space.lower[own], self.space.upper[own] - x[own]
        steps = (x[own] + np.where(above >= below, sizes, -sizes)) - x[own]  # as they are rounded
        central = np.minimum(below, above) >= sizes
        here = function(x)
        rises = np.zeros((2, len(steps), len(here)))
        for row in np.flatnonzero(steps).tolist():
            for side, times in enumerate((1, -1 if central[row] else 2)):
                moved = x.copy()
                moved[own.start + row] += times * steps[row]
                rises[side, row] = function(moved) - here
        near, other = rises
        doubled = np.where(central[:, None], near - other, 4 * near - other)
        bends = np.where(central[:, None], near + other, other - 2 * near)
        return doubled / (2 * np.where(steps, steps, 1.0)[:, None]), np.abs(bends), here
