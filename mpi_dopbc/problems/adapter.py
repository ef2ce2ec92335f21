"""A user's `Problem` as the model and the stream that the rest of the package works with."""

from __future__ import annotations

import copy
import inspect
import sys
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np

from mpi_dopbc.arrays import Floats, Purpose, generator
from mpi_dopbc.errors import RowError, explain
from mpi_dopbc.problems.model import Model, Oracle, Selection
from mpi_dopbc.problems.problem import Problem
from mpi_dopbc.problems.streams import Stream


def call(
    problem: Problem, name: str, row: int, shape: tuple[int, ...] | None, *args: Any
) -> Floats:
    """Call the user's method, and return its result as an array of this shape."""
    method = getattr(problem, name)
    try:
        returned = method(*args)
        result = np.array(returned, dtype=float)
    except (Exception, SystemExit) as error:
        code = getattr(inspect.unwrap(method), "__code__", None)
        raise RowError(row, f"{name} raised {explain(error, code and code.co_filename)}") from error
    if returned is None and name != "observe":
        raise RowError(row, f"{name} returned None")
    if shape is None or result.shape == shape:
        return result
    if result.squeeze().shape != tuple(n for n in shape if n != 1) and (result.size or all(shape)):
        raise RowError(row, f"{name} returned shape {result.shape}, not {shape}")
    return result.reshape(shape)


class Snapshot:
    """A copy of a problem as it is now, which can go to ranks that cannot see its source."""

    def __init__(self, problem: Problem, folder: Path | None) -> None:
        # Not by unpickling here: that would rebind the methods of the caller's own class.
        self.problem = copy.deepcopy(problem)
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
        start = None if problem.start is None else np.array(problem.start, dtype=float)
        super().__init__(problem.sets, problem.constraints, start)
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
        self.model = CustomModel(snapshot, self._first.shape)

    def records(self, first: int, count: int) -> Floats:
        records = np.empty((count, self._first.size))
        for row, t in enumerate(range(first, first + count)):
            if t == 1:
                record = self._first
            else:
                record = call(self._problem, "feedback", row, self._first.shape, t, self._rng)
            records[row] = record.ravel()
            if t & (t - 1) == 0:
                self._check_copy(row, record)
        return records

    def observe(self, t: int, action: Floats) -> None:
        call(self._problem, "observe", 0, None, t, action.copy())

    def _check_copy(self, row: int, record: Floats) -> None:
        """Catch functions that read changing attributes, which the agents' copies never see."""
        x = self.model.space.centre
        copied = self.model.values(x[None], record.reshape(1, -1))
        for name, value in zip(("cost", "constraint"), copied, strict=True):
            live = call(self._problem, name, row, value[0].shape, x.copy(), record.copy())
            if not np.allclose(live, value[0], rtol=1e-9, atol=0, equal_nan=True):
                advice = "put whatever changes in the record that feedback returns"
                raise RowError(row, f"{name} depends on more than x and the record; {advice}")
