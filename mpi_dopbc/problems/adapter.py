"""A user's `Problem` as the model and the stream that the rest of the package works with."""

from __future__ import annotations

import contextlib
import copy
import inspect
import reprlib
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np

from mpi_dopbc.arrays import Floats, Purpose, generator, nearly_equal
from mpi_dopbc.errors import InputError, RowError, explain
from mpi_dopbc.problems.model import Model, Oracle, Selection
from mpi_dopbc.problems.problem import Problem
from mpi_dopbc.problems.streams import Stream

_CHECK_EVERY = 64  # rounds


def call(
    problem: Problem, name: str, row: int, shape: tuple[int, ...] | None, *args: Any
) -> Floats:
    """Call the user's method, and return its result as an array of this shape."""
    method = getattr(problem, name)
    try:
        returned = method(*args)
    except (Exception, SystemExit) as error:
        code = getattr(inspect.unwrap(method), "__code__", None)
        raise RowError(row, f"{name} raised {explain(error, code and code.co_filename)}") from error
    if name == "observe":
        return np.empty(0)
    try:
        result = np.array(returned, dtype=float)
    except (TypeError, ValueError):
        what = f"{reprlib.repr(returned)}, which is not one array of numbers"
        raise RowError(row, f"{name} returned {what}; join its parts with numpy.hstack") from None
    if returned is None:
        raise RowError(row, f"{name} returned None")
    if shape is None or result.shape == shape:
        return result
    if result.squeeze().shape != tuple(n for n in shape if n != 1) and (result.size or all(shape)):
        raise RowError(row, f"{name} returned shape {result.shape}, not {shape}")
    return result.reshape(shape)


def copy_of(problem: Problem) -> Problem:
    with _copying(problem):
        return copy.deepcopy(problem)


@contextlib.contextmanager
def _copying(problem: Problem) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        name = type(problem).__name__
        raise InputError(f"{name} cannot be copied to the agents: {error}") from error


class Snapshot:
    """A copy of a problem as it is now, which can go to ranks that cannot see its source."""

    def __init__(self, problem: Problem, folder: Path | None) -> None:
        # Not by unpickling here: that would rebind the methods of the caller's own class.
        self.problem = copy_of(problem)
        with _copying(problem):
            self._state = cloudpickle.dumps(problem), folder

    def __getstate__(self) -> tuple[bytes, Path | None]:
        return self._state

    def __setstate__(self, state: tuple[bytes, Path | None]) -> None:
        pickled, folder = self._state = state
        if folder is not None and str(folder) not in sys.path:
            sys.path.append(str(folder))  # for the modules beside the user's file
        self.problem = cloudpickle.loads(pickled)


class CustomModel(Model):
    """Calls, point by point, a copy of the problem that was made before round 1."""

    def __init__(self, snapshot: Snapshot, record_shape: tuple[int, ...]) -> None:
        problem = snapshot.problem
        super().__init__(problem.sets, problem.constraints)
        if problem.start is not None:
            self.start = self.space.project(np.array(problem.start, dtype=float))
        self.separable = problem.separable
        self._snapshot, self._record_shape = snapshot, record_shape

    def _call(self, name: str, row: int, shape: tuple[int, ...], x: Floats, record: Floats) -> Any:
        # Copies, so that code which works in place harms no belief.
        shaped = record.reshape(self._record_shape).copy()
        return call(self._snapshot.problem, name, row, shape, x.copy(), shaped)

    def values(self, points: Floats, records: Floats) -> tuple[Floats, Floats]:
        f, g = np.empty(len(points)), np.empty((len(points), self.constraints))
        for row, (x, record) in enumerate(zip(points, records, strict=True)):
            f[row] = self._call("cost", row, (), x, record)
            if self.constraints:
                g[row] = self._call("constraint", row, g.shape[1:], x, record)
        return f, g

    def cost_and_gradient(self, x: Floats, record: Floats) -> Floats:
        """Return f followed by its whole gradient, for the hindsight optimum."""
        gradient = self._call("cost_gradient", 0, (self.dimension,), x, record)
        return np.append(self._call("cost", 0, (), x, record), gradient)

    def oracle(self, selection: Selection) -> Oracle:
        d, m, entries = self.dimension, self.constraints, len(selection.rows)
        ends = np.searchsorted(selection.rows, np.arange(selection.points + 1))

        def linearise(points: Floats, record: Floats) -> tuple[Floats, Floats, Floats]:
            gradient, g = np.empty(entries), np.empty((len(points), m))
            jacobian = np.empty((entries, m))
            for row, x in enumerate(points):
                own = slice(ends[row], ends[row + 1])
                columns = selection.columns[own]
                gradient[own] = self._call("cost_gradient", row, (d,), x, record)[columns]
                if m:
                    g[row] = self._call("constraint", row, (m,), x, record)
                    full = self._call("constraint_jacobian", row, (m, d), x, record)
                    jacobian[own] = full[:, columns].T
            return gradient, g, jacobian

        return linearise


class CustomStream(Stream):
    """Calls `feedback` exactly once a round, in order, so the problem may keep any state."""

    sequential = True

    def __init__(self, problem: Problem, snapshot: Snapshot, seed: int) -> None:
        self._problem, self._rng = problem, generator(seed, Purpose.FEEDBACK)
        self.reacts = type(problem).observe is not Problem.observe
        self._first = call(problem, "feedback", 0, None, 1, self._rng)
        self.model = model = CustomModel(snapshot, self._first.shape)
        d, m = model.dimension, model.constraints
        self._shapes: dict[str, tuple[int, ...]] = {"cost": (), "cost_gradient": (d,)}
        self._shapes |= {"constraint": (m,), "constraint_jacobian": (m, d)} if m else {}
        self._point = model.inner_points(1)[0]
        self._expected = self._probe(snapshot.problem, 0)

    def records(self, first: int, count: int) -> Floats:
        records = np.empty((count, self._first.size))
        for row, t in enumerate(range(first, first + count)):
            if t == 1:
                record = self._first
            else:
                record = call(self._problem, "feedback", row, self._first.shape, t, self._rng)
            records[row] = record.ravel()
            if t & (t - 1) == 0 or t % _CHECK_EVERY == 0:
                self._check_pure(row)
        return records

    def observe(self, t: int, action: Floats) -> None:
        call(self._problem, "observe", 0, None, t, action.copy())

    def _probe(self, problem: Problem, row: int) -> dict[str, Floats]:
        """Return what each of the four functions gives at one point, under round 1's record."""
        return {
            name: call(problem, name, row, shape, self._point.copy(), self._first.copy())
            for name, shape in self._shapes.items()
        }

    def _check_pure(self, row: int) -> None:
        """Catch functions that read changing attributes, which the agents' copies never see."""
        for name, value in self._probe(self._problem, row).items():
            if not nearly_equal(value, self._expected[name]):
                advice = "put whatever changes in the record that feedback returns"
                raise RowError(row, f"{name} depends on more than x and the record; {advice}")
