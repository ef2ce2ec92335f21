"""Call a method of a user's problem, and turn whatever goes wrong into one clear message."""

from __future__ import annotations

import inspect
import reprlib
from typing import Any

import numpy as np

from mpi_dopbc.arrays import Floats
from mpi_dopbc.errors import RowError, explain
from mpi_dopbc.problems.user.problem import Problem

Shape = tuple[int, ...]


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
