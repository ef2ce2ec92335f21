"""A user's `Problem` as the `Model` that the rest of the package works with.

Every call to the user's code goes through here, so that whatever goes wrong gets one clear message.
"""

from __future__ import annotations

import contextlib
import copy
import functools
import inspect
import reprlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from mpi_dopbc.arrays import Floats
from mpi_dopbc.errors import InputError, RowError, explain
from mpi_dopbc.files.user_classes import Portable
from mpi_dopbc.problems.model import (
    Hindsight,
    History,
    Model,
    Oracle,
    Planes,
    Selection,
)
from mpi_dopbc.problems.user.differences import Differences
from mpi_dopbc.problems.user.problem import Problem

Shape = tuple[int, ...]

DERIVATIVES = {"cost": "cost_gradient", "constraint": "constraint_jacobian"}

_USUAL = frozenset([np.ndarray, list, np.float64, float])  # results that need no closer look

# The optional methods whose names were free for a user's own helpers in the first release.
HOOKS = (
    "cost_gradient_block",
    "constraint_jacobian_block",
    "cvxpy_cost",
    "cvxpy_constraints",
    "hindsight_optimum",
)

# (row, x, record) -> a row for each of some coordinates, with a column for each of the function's
# values. The array may be the user's own, so callers copy from it.
Slopes = Callable[[int, Floats, Floats], Floats]
# (row, x, record, and perhaps an agent) -> what one of the user's functions gives at that point.
Caller = Callable[..., Any]


@functools.cache
def shapes_of(m: int, d: int) -> dict[str, Shape]:
    """Return the shape of each function's result at one point of d numbers."""
    return {"cost": (), "cost_gradient": (d,), "constraint": (m,), "constraint_jacobian": (m, d)}


def defines(problem: Problem, name: str) -> bool:
    """Whether the user gave this optional method, in a class or as an attribute."""
    try:
        method = getattr(problem, name)
    except Exception:  # a property of the user's, which is no method
        return False
    return callable(method) and getattr(method, "__func__", None) is not getattr(Problem, name)


def may_predate_hooks(problem: Problem) -> bool:
    """Whether the problem gives the whole derivatives, as the first release required.

    Such a problem can do without the `HOOKS`, and a method of that name may be its own helper.
    """
    functions = list(DERIVATIVES) if problem.constraints else ["cost"]
    return all(defines(problem, DERIVATIVES[name]) for name in functions)


def invoke(problem: Problem, name: str, row: int, *args: Any) -> Any:
    """Return what the method returns. `row` says which agent or round of a batch is at fault."""
    method = getattr(problem, name)
    try:
        return method(*args)
    except (Exception, SystemExit) as error:
        raise failure(method, name, row, error) from error


def failure(method: Any, name: str, row: int, error: BaseException) -> RowError:
    """Return the error that says what a user's method raised, and in which of its lines."""
    code = getattr(inspect.unwrap(method), "__code__", None)
    return RowError(row, f"{name} raised {explain(error, code and code.co_filename)}")


def call(problem: Problem, name: str, row: int, shape: Shape | None, *args: Any) -> Floats:
    """Return the method's result as a new array of this shape."""
    return as_array(invoke(problem, name, row, *args), name, row, shape).copy()


def as_array(returned: Any, name: str, row: int, shape: Shape | None) -> Floats:
    """Return a method's result as an array of this shape, which may share the user's memory."""
    if type(returned) not in _USUAL:
        if returned is None:
            raise RowError(row, f"{name} returned None")
        returned = returned.toarray() if is_sparse(returned) else returned
    try:
        result = np.asarray(returned, float)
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
    """Return a deep copy, or raise `InputError` with the reason why there can be none."""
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
        self._snapshot, self.record_shape = snapshot, record_shape
        self._shapes = {"cost": (), "constraint": (self.constraints,)}
        functions = list(DERIVATIVES) if self.constraints else ["cost"]
        self._whole = {name for name in functions if defines(problem, DERIVATIVES[name])}
        self.hooks = {name for name in HOOKS if defines(problem, name)}  # those that are in use
        self.hook_warnings: list[str] = []  # why the others are not
        self.differenced = [n for n in functions if n not in self._whole and not self._by_block(n)]

    def __reduce__(self) -> tuple[Any, ...]:
        # The sets may hold the user's code too, which only the snapshot can carry.
        state = {"in_float32": self.in_float32, "hooks": self.hooks}
        return type(self), (self._snapshot, self.record_shape), state

    def set_aside(self, hook: str, fault: str) -> None:
        """Go on without a hook that does not work as the manual describes it."""
        self.hooks = self.hooks - {hook}
        advice = "mend it, or rename it if it is a helper of your own"
        self.hook_warnings.append(f"{fault}. So {hook} is not used: {advice}")

    @contextlib.contextmanager
    def trying(self, hook: str) -> Iterator[None]:
        """Set the hook aside at a `RowError` inside, unless it can only be meant as the hook."""
        try:
            yield
        except RowError as error:
            if not may_predate_hooks(self.problem):
                raise
            self.set_aside(hook, str(error))

    def _by_block(self, function: str) -> bool:
        return f"{DERIVATIVES[function]}_block" in self.hooks

    def for_agents(self) -> Model:
        """Return the model that the rounds are played with."""
        return self

    def name_of_constraint(self, k: int) -> str:
        return f"constraint {k}"

    @functools.cached_property
    def _functions(self) -> dict[str, Caller]:
        return {name: self._caller(name, shape) for name, shape in self._shapes.items()}

    def values(self, points: Floats, records: Floats) -> tuple[Floats, Floats]:
        f, g = np.empty(len(points)), np.empty((len(points), self.constraints))
        cost, constraint = self._functions.values()
        for row, (x, record) in enumerate(zip(points, records, strict=True)):
            f[row] = cost(row, x, record)
            if self.constraints:
                g[row] = constraint(row, x, record)
        return f, g

    def constraints_at(self, point: Floats, records: Floats) -> Floats:
        g, constraint = np.empty((len(records), self.constraints)), self._functions["constraint"]
        for row, record in enumerate(records if self.constraints else ()):
            g[row] = constraint(row, point, record)
        return g

    def oracle(self, selection: Selection) -> Oracle:
        m, entries = self.constraints, len(selection.rows)
        ends = np.searchsorted(selection.rows, np.arange(selection.points + 1)).tolist()
        plans, constraint = [], self._functions["constraint"]
        for own in map(slice, ends, ends[1:]):
            first = int(selection.columns[own.start]) if own.stop > own.start else 0
            columns = range(first, first + own.stop - own.start)
            plans.append((own, self._slopes("cost", columns), self._slopes("constraint", columns)))

        def linearise(points: Floats, record: Floats) -> tuple[Floats, Floats, Floats]:
            gradient, g = np.empty((entries, 1)), np.empty((len(points), m))
            jacobian, record = np.empty((entries, m)), record.reshape(self.record_shape)
            for row, (x, (own, of_cost, of_constraint)) in enumerate(
                zip(points, plans, strict=True)
            ):
                gradient[own] = of_cost(row, x, record)
                if m:
                    g[row] = constraint(row, x, record)
                    jacobian[own] = of_constraint(row, x, record)
            return gradient[:, 0], g, jacobian

        return linearise

    def _slopes(self, name: str, columns: range) -> Slopes:
        """Return the cheapest way that the problem offers to these derivatives of a function."""
        if not columns:
            return lambda row, x, record: np.empty((0, 1))
        if self._by_block(name) and (name not in self._whole or len(columns) < self.dimension):
            return self._from_blocks(name, columns)
        if name in self._whole:
            return self._from_whole(name, columns)
        differences = Differences(self.space, self.rounding(name))
        return lambda row, x, record: differences.gradient(
            lambda y: self.value(name, y, record, row), np.asarray(x, dtype=float), columns
        )

    def tangents(self, function: str, rough: bool = False) -> Callable[[Floats, Floats], Planes]:
        if function in self.differenced and not rough:
            tangent = Differences(self.space, self.rounding(function)).tangent
            return lambda x, record: tangent(lambda y: self.value(function, y, record), x)
        slopes = self._slopes(function, range(self.dimension))
        return lambda x, record: Planes(self.value(function, x, record), slopes(0, x, record))

    def value(self, name: str, x: Floats, record: Floats, row: int = 0) -> Floats:
        """Return "cost" or "constraint" alone, as a vector."""
        return self._functions[name](row, x, record).flatten()

    def derivative(self, name: str, by_block: bool, x: Floats, record: Floats) -> Floats:
        """Return a function's whole derivative from one of the two methods that can give it."""
        way = self._from_blocks if by_block else self._from_whole
        return way(name, range(self.dimension))(0, x, record).copy()

    def all_records(self, history: History) -> Floats:
        """Return the rounds' records along a first axis, each in the shape that feedback gave."""
        records = np.concatenate(list(history()))
        return records.reshape(len(records), *self.record_shape)

    def own_optimum(self, history: History) -> Hindsight | None:
        name = "hindsight_optimum"
        if name not in self.hooks:
            return None
        if (given := invoke(self.problem, name, 0, self.all_records(history))) is None:
            return None
        return Hindsight("optimal", name, as_array(given, name, 0, (self.dimension,)).copy())

    def _from_whole(self, name: str, columns: range) -> Slopes:
        call = self._caller(DERIVATIVES[name], (*self._shapes[name], self.dimension))
        own = slice(columns.start, columns.stop)
        if name == "cost":
            return lambda row, x, record: call(row, x, record)[own, None]

        def slopes(row: int, x: Floats, record: Floats) -> Floats:
            part = call(row, x, record)[:, own]
            return part.T if type(part) is np.ndarray else part.toarray().T

        return slopes

    def _from_blocks(self, name: str, columns: range) -> Slopes:
        method, stops = f"{DERIVATIVES[name]}_block", self.starts + self.sizes
        touched = (stops > columns.start) & (self.starts < columns.stop) & (self.sizes > 0)
        agents = [
            (agent, size, self._caller(method, (*self._shapes[name], size)))
            for agent, size in zip(
                np.flatnonzero(touched).tolist(), self.sizes[touched].tolist(), strict=True
            )
        ]
        skipped = columns.start - self.starts[agents[0][0]]

        def slopes(row: int, x: Floats, record: Floats) -> Floats:
            blocks = [
                call(row, x, record, agent).reshape(-1, size).T.copy()
                for agent, size, call in agents
            ]
            joined = blocks[0] if len(blocks) == 1 else np.concatenate(blocks)
            return joined[skipped : skipped + len(columns)]

        return slopes

    def _caller(self, name: str, shape: Shape) -> Caller:
        """Return what calls a function at one point, for a result of this shape.

        The result may share the user's memory. A whole Jacobian that is sparse stays so.
        """
        problem, record_shape = self.problem, self.record_shape
        may_be_sparse = name == "constraint_jacobian"

        def call(row: int, x: Floats, record: Floats, *more: int) -> Any:
            method = getattr(problem, name)
            if record.shape != record_shape:
                record = record.reshape(record_shape)
            try:  # on copies, so that code which works in place harms no belief
                returned = method(x.astype(float), record.copy(), *more)
            except (Exception, SystemExit) as error:
                raise failure(method, name, row, error) from error
            if may_be_sparse and is_sparse(returned) and returned.shape == shape:
                return returned.tocsc()
            return as_array(returned, name, row, shape)

        return call
