"""A user's `Problem` as the stream of records, which lives on rank 0."""

from __future__ import annotations

import numpy as np

from mpi_dopbc.arrays import Floats, Purpose, generator, nearly_equal
from mpi_dopbc.errors import RowError
from mpi_dopbc.problems.model import inner_points
from mpi_dopbc.problems.sets import Product
from mpi_dopbc.problems.streams import Stream
from mpi_dopbc.problems.user.calls import Shape, call, defines, invoke
from mpi_dopbc.problems.user.problem import Problem

_CHECK_EVERY = 64  # rounds


class CustomStream(Stream):
    """Calls `feedback` exactly once a round, in order, so the problem may keep any state.

    Args:
        problem: The problem that plays the environment.
        original: The copy of it that the agents have, which was made before round 1.
        seed: The run's seed.
    """

    sequential = True

    def __init__(self, problem: Problem, original: Problem, seed: int) -> None:
        self._problem, self._rng = problem, generator(seed, Purpose.FEEDBACK)
        self.reacts = type(problem).observe is not Problem.observe
        self._first = call(problem, "feedback", 0, None, 1, self._rng)
        self.record_shape = self._first.shape
        self._point = inner_points(Product(*original.sets), 1)[0]
        self._functions = _functions(original, len(self._point))
        self._expected = self._probe(original, 0)

    def records(self, first: int, count: int) -> Floats:
        records = np.empty((count, self._first.size))
        for row, t in enumerate(range(first, first + count)):
            if t == 1:
                record = self._first
            else:
                record = call(self._problem, "feedback", row, self.record_shape, t, self._rng)
            records[row] = record.ravel()
            if t & (t - 1) == 0 or t % _CHECK_EVERY == 0:
                self._check_pure(row)
        return records

    def observe(self, t: int, action: Floats) -> None:
        invoke(self._problem, "observe", 0, t, action.copy())

    def _probe(self, problem: Problem, row: int) -> dict[str, Floats]:
        """Return what each of the user's functions gives at one point, under round 1's record."""
        return {
            name: call(problem, name, row, shape, self._point.copy(), self._first.copy(), *more)
            for name, (shape, more) in self._functions.items()
        }

    def _check_pure(self, row: int) -> None:
        """Catch functions that read changing attributes, which the agents' copies never see."""
        for name, value in self._probe(self._problem, row).items():
            if not nearly_equal(value, self._expected[name]):
                advice = "put whatever changes in the record that feedback returns"
                raise RowError(row, f"{name} depends on more than x and the record; {advice}")


def _functions(problem: Problem, d: int) -> dict[str, tuple[Shape, list[int]]]:
    """Return the shape and any further argument of each function of x that the problem has."""
    sizes, m = [item.size for item in problem.sets], problem.constraints
    agent = int(np.argmax(sizes))
    functions: dict[str, tuple[Shape, list[int]]] = {
        "cost": ((), []),
        "cost_gradient": ((d,), []),
        "cost_gradient_block": ((sizes[agent],), [agent]),
    }
    if m:
        functions["constraint"] = (m,), []
        functions["constraint_jacobian"] = (m, d), []
        functions["constraint_jacobian_block"] = (m, sizes[agent]), [agent]
    return {name: form for name, form in functions.items() if defines(problem, name)}
