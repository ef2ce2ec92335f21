"""Call the methods that a user's problem marks with `@measure`. Only rank 0 does."""

from __future__ import annotations

import inspect
import math
import reprlib

import numpy as np

from mpi_dopbc.arrays import Floats
from mpi_dopbc.errors import RowError
from mpi_dopbc.problems.user.model import invoke
from mpi_dopbc.problems.user.problem import Problem


def measured(problem: Problem, name: str, actions: Floats, records: Floats) -> Floats:
    """Return a measure in some rounds, from their actions and records in the user's shapes."""
    values = np.empty(len(actions))
    for row, (x, record) in enumerate(zip(actions, records, strict=True)):
        values[row] = value = measured_once(problem, name, row, x, record)
        if not math.isfinite(value):
            raise _bad_result(problem, name, row, f"{value}, not a finite number")
    return values


def measured_once(problem: Problem, name: str, row: int, x: Floats, record: Floats) -> float:
    """Return a measure of one round, which may be NaN or infinite."""
    returned = invoke(problem, name, row, x.copy(), np.array(record))
    try:
        result = np.asarray(returned)
    except (TypeError, ValueError):
        result = np.asarray(None)
    if result.size != 1 or result.dtype.kind not in "biuf":
        found = f"shape {result.shape}" if result.size != 1 else reprlib.repr(returned)
        raise _bad_result(problem, name, row, f"{found}, not one number")
    return float(result.item())


def _bad_result(problem: Problem, name: str, row: int, what: str) -> RowError:
    code = getattr(inspect.unwrap(getattr(problem, name)), "__code__", None)
    where = f" ({code.co_filename}, line {code.co_firstlineno})" if code else ""
    return RowError(row, f"the measure {name} returned {what}{where}")
