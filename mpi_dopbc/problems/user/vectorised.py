"""A user's problem with `vectorised=True`, whose functions take many points in one call."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from mpi_dopbc.arrays import BATCH_ENTRIES, SINGLE_ROUNDING, Floats
from mpi_dopbc.errors import RowError
from mpi_dopbc.files.user_classes import Portable
from mpi_dopbc.problems.model import Oracle, Selection
from mpi_dopbc.problems.user.differences import Differences
from mpi_dopbc.problems.user.model import (
    DERIVATIVES,
    Caller,
    CustomModel,
    Shape,
    as_array,
    defines,
    failure,
    shapes_of,
)
from mpi_dopbc.problems.user.problem import Problem, SeparableProblem, takes_rows


class VectorisedCalls:
    """Calls a problem's functions on n points of `size` numbers each.

    `record` is in the shape that the function takes: the round's, or a row for each point.
    """

    def __init__(self, problem: Problem, size: int) -> None:
        self._problem, self._takes_rows = problem, takes_rows(problem)
        self._shapes = shapes_of(problem.constraints, size)

    def __call__(self, name: str, points: Floats, record: Floats) -> Floats:
        """Return the result with all its axes, of which any may have length 1 and so broadcast.

        It may share the user's memory. A `RowError` names the first point that fails by itself.
        """
        method = getattr(self._problem, name)
        try:
            returned = method(np.array(points, float, order="C"), np.array(record, order="C"))
        except (Exception, SystemExit) as error:
            if len(points) == 1:
                raise failure(method, name, 0, error) from error
            for row in range(len(points)):
                self.alone(name, row, points, record)
            many = f"{name}, given {len(points)} points at once,"
            raise failure(method, many, 0, error) from error
        result, wanted = as_array(returned, name, 0, None), (len(points), *self._shapes[name])
        if result.shape == wanted:
            return result
        if (shape := _with_all_axes(result.shape, wanted)) is None:
            raise RowError(
                0,
                f"{name} returned shape {result.shape} for x of shape {points.shape}, which does "
                f"not broadcast to {wanted}: the first axis is that of the points",
            )
        return result.reshape(shape)

    def whole(self, name: str, points: Floats, record: Floats) -> Floats:
        """Return the result as a new array of the full shape."""
        result = np.empty((len(points), *self._shapes[name]))
        result[...] = self(name, points, record)
        return result

    def in_turn(self, name: str, points: Floats, records: Floats) -> Floats:
        """Return the result at each point under its own round's record, from one call each."""
        method, results = getattr(self._problem, name), np.empty((len(points), *self._shapes[name]))
        # Scoring does this in every round, so all is copied at once, and checked only on a failure.
        copies = zip(np.array(points[:, None], float), np.array(records), strict=True)
        for row, (x, record) in enumerate(copies):
            try:
                if type(returned := method(x, record[...])) is np.ndarray:
                    results[row : row + 1] = returned
                    continue
            except (Exception, SystemExit):
                pass
            results[row] = self.alone(name, row, points, records[row, ...])
        return results

    def alone(self, name: str, row: int, points: Floats, record: Floats) -> Floats:
        """Return the result for one of the points, from a call with no other."""
        one = slice(row, row + 1)
        try:
            return self.whole(name, points[one], record[one] if self._takes_rows else record)[0]
        except RowError as error:
            error.row = row
            raise


@functools.cache
def _with_all_axes(found: Shape, wanted: Shape) -> Shape | None:
    """Return the shape in which a result broadcasts to the one wanted, or None if there is none.

    As for a plain problem, an axis whose length should be 1 may be left out.
    """
    padded = (1,) * (len(wanted) - len(found)) + found
    if len(padded) == len(wanted) and all(n in (1, k) for n, k in zip(padded, wanted, strict=True)):
        return padded
    return wanted if [n for n in found if n != 1] == [n for n in wanted if n != 1] else None


def check_rows(model: CustomModel, record: Floats) -> None:
    """Raise `RowError` if a point's result depends on the other points of the same call.

    Such a function would give other results on another number of ranks. The trial has as many
    points as a rank can have, but not as many as any other axis, so that broadcasting cannot take
    one axis for another.
    """
    problem, m = model.problem, model.problem.constraints
    size = int(model.sizes[0]) if isinstance(problem, SeparableProblem) else model.dimension
    record = record.reshape(model.record_shape)
    agents = len(record) if takes_rows(problem) else len(model.sets)
    least = max(3, min(agents, BATCH_ENTRIES // (size * (m + 1))))
    n = next(n for n in itertools.count(least) if n not in (m, size, agents, *record.shape))
    points = model.inner_points(-(-n * size // model.dimension)).reshape(-1, size)[:n]
    if takes_rows(problem):
        record = record[np.arange(n) % agents]
    calls, rows = VectorisedCalls(problem, size), [0, n // 2, n - 1]
    rounding = SINGLE_ROUNDING if model.in_float32 else 1e-11
    for name in shapes_of(m, size):
        if not defines(problem, name) or (name.startswith("constraint") and not m):
            continue
        together = calls.whole(name, points, record)
        alone = np.array([calls.alone(name, row, points, record) for row in rows])
        finite = np.nan_to_num(together, posinf=0, neginf=0)
        allowed = SINGLE_ROUNDING * np.ptp(finite, axis=0) + rounding * np.abs(finite).max()
        if not np.isclose(together[rows], alone, rtol=0, atol=allowed, equal_nan=True).all():
            raise RowError(
                0,
                f"{name} mixes the rows of x: a point's result among {n} points is not what it is "
                "alone. Look for a sum, norm or index that lacks its axis, as in x.sum(axis=1)",
            )


class VectorisedModel(CustomModel):
    """Calls each function once for all the points that share a record, or have a row each."""

    def __init__(self, snapshot: Portable[Problem], record_shape: Shape) -> None:
        super().__init__(snapshot, record_shape)
        self._calls = VectorisedCalls(self.problem, self.dimension)
        self._takes_rows = takes_rows(self.problem)

    def values(self, points: Floats, records: Floats) -> tuple[Floats, Floats]:
        if self._takes_rows:
            return self._values(points, self._shaped(points, records))
        records = records.reshape(len(records), *self.record_shape)
        f, g = self._calls.in_turn("cost", points, records), np.empty((len(points), 0))
        return f, self._calls.in_turn("constraint", points, records) if self.constraints else g

    def values_under(self, points: Floats, record: Floats) -> tuple[Floats, Floats]:
        return self._values(points, self._shaped(points, record))

    def oracle(self, selection: Selection) -> Oracle:
        of_cost, of_constraint = (self._selected(name, selection) for name in DERIVATIVES)
        no_g, no_jacobian = np.empty((selection.points, 0)), np.empty((len(selection.rows), 0))

        def linearise(points: Floats, record: Floats) -> tuple[Floats, Floats, Floats]:
            record = self._shaped(points, record)
            gradient = of_cost(points, record)[:, 0]
            if not self.constraints:
                return gradient, no_g, no_jacobian
            g = self._calls.whole("constraint", points, record)
            return gradient, g, of_constraint(points, record)

        return linearise

    def oracle_by_rows(self, points: int) -> Oracle:
        if self._takes_rows:
            return self.oracle(self.everything(points))
        return super().oracle_by_rows(points)

    def _shaped(self, points: Floats, records: Floats) -> Floats:
        """Return one flat record, or one for each point, in the shape that the functions take."""
        if not self._takes_rows:
            return records.reshape(self.record_shape)
        if records.ndim == 1:
            records = np.broadcast_to(records, (len(points), len(records)))
        return records.reshape(len(points), *self.record_shape)

    def _values(self, points: Floats, record: Floats) -> tuple[Floats, Floats]:
        f = self._calls.whole("cost", points, record)
        if not self.constraints:
            return f, np.empty((len(points), 0))
        return f, self._calls.whole("constraint", points, record)

    def _selected(self, name: str, selection: Selection) -> Callable[[Floats, Floats], Floats]:
        """Return what gives the selected derivatives, with a column for each of the values."""
        n, d, k = selection.points, self.dimension, 1 if name == "cost" else self.constraints
        rows, columns = selection.rows, selection.columns
        if name in self.differenced:
            differences = Differences(self.space, self.rounding(name))

            def differenced(points: Floats, record: Floats) -> Floats:
                def function(entries: Floats) -> Floats:
                    moved[rows, columns] = entries
                    return self._calls.whole(name, moved, record).reshape(n, k)

                moved = np.array(points, float)
                return differences.gradients(function, moved[rows, columns], selection)

            return differenced

        def given(points: Floats, record: Floats) -> Floats:
            found = self._calls(DERIVATIVES[name], points, record)
            found = found[:, None] if name == "cost" else found
            slopes = np.empty((len(rows), k))
            if len(rows) == n * d:
                slopes.reshape(n, d, k)[...] = found.transpose(0, 2, 1)
            else:  # what is broadcast is never written out in full
                slopes[...] = found[
                    rows if len(found) > 1 else 0, :, columns if found.shape[2] > 1 else 0
                ]
            return slopes

        return given

    def _caller(self, name: str, shape: Shape) -> Caller:
        calls, record_shape = self._calls, (1,) * self._takes_rows + self.record_shape

        def call(row: int, x: Floats, record: Floats) -> Any:
            try:
                found = calls(name, x[None], record.reshape(record_shape))[0]
            except RowError as error:
                error.row = row
                raise
            return found if found.shape == shape else np.full(shape, found)

        return call
