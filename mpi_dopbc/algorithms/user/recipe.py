"""Make an object of a user's `Agent` class, save it, and say where it went wrong.

Every error names the user's own line, also on ranks that never read the user's file.
"""

from __future__ import annotations

import copy
import dis
import inspect
import traceback
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from types import CodeType
from typing import Any

import numpy as np

from mpi_dopbc.algorithms.user.agent import Agent
from mpi_dopbc.algorithms.user.me import Me, Neighbours
from mpi_dopbc.algorithms.user.returns import ReturnError
from mpi_dopbc.arrays import Floats
from mpi_dopbc.errors import MisuseError, RowError
from mpi_dopbc.files import packing


class Recipe:
    """What each rank needs to make the agents that it hosts, and to point to a line of their class.

    Make it on rank 0: code loses its file's name on the way to the others.
    """

    def __init__(self, kind: type[Agent], parameters: Mapping[str, Any]) -> None:
        self.kind, self.parameters = kind, dict(parameters)
        self._files = {code.co_qualname: code.co_filename for code in _methods(kind)}

    def describe_exception(self, name: str, error: BaseException) -> str:
        """Return the cause, and the user's own innermost line when the method `name` failed."""
        known = isinstance(error, MisuseError | RowError)
        cause = f"failed: {error}" if known else f"raised {type(error).__name__}: {error}"
        methods = {code.co_filename: code for code in _methods(self.kind)}
        frames = list(traceback.walk_tb(error.__traceback__))
        if isinstance(error, RowError):  # a problem's, whose frames may look like the agent's
            frames = frames[:2]
        for frame, line in reversed(frames):
            if (file := frame.f_code.co_filename) in methods:
                code = frame.f_code if frame.f_code.co_qualname in self._files else methods[file]
                return f"{cause} ({self._place(code, {line})})"
        return f"{cause} ({self.place_of_definition(name)})"  # the call itself failed

    def place_of_return(self, name: str) -> str:
        """Return the place of the `return` statements of a method."""
        code = getattr(inspect.unwrap(getattr(self.kind, name)), "__code__", None)
        return self._place(code, _lines(code, "RETURN_")) if code else self.kind.__name__

    def place_of_definition(self, name: str) -> str:
        """Return the place where a method begins."""
        found = (code for code in _methods(self.kind) if code.co_name == name)
        return next((self._place(code, set()) for code in found), self.kind.__name__)

    def place_of_attribute(self, name: str) -> str:
        """Return the place where an attribute is assigned."""
        for code in _methods(self.kind):
            if lines := _lines(code, "STORE_ATTR", name):
                return self._place(code, lines)
        return self.kind.__name__

    def _place(self, code: CodeType, lines: set[int]) -> str:
        file = self._files.get(code.co_qualname, code.co_filename)
        return f"{file}, line {' or '.join(map(str, sorted(lines or {code.co_firstlineno})))}"


class Instance:
    """One object of the user's class. Each of its failures is a RowError.

    Args:
        row: Its agent's place among those of the rank; None if it serves them all.
        composites: What else than numbers, text and arrays its attributes may hold.
    """

    def __init__(
        self, recipe: Recipe, me: Me, row: int | None, composites: Sequence[packing.Composite] = ()
    ) -> None:
        self._recipe, self._row = recipe, row
        given = copy.deepcopy(recipe.parameters)  # or the agents on one rank would share them
        fixed = {"me": me, "me.set": me.set, "me.joint_set": me.joint_set, "me.weights": me.weights}
        if row is None:
            fixed |= {f"me.weights[{place}]": one for place, one in enumerate(me.weights)}
        self._known = fixed | dict(_functions(given))
        self._composites = [packing.Composite(Neighbours, iter, Neighbours), *composites]
        try:
            self.agent: Any = recipe.kind(me, **given)
        except (Exception, SystemExit) as error:
            raise self.failure("__init__", error) from error

    def attributes(self) -> dict[str, Any]:
        state: Any = object.__getstate__(self.agent) or {}  # a pair if it has __slots__ too
        return (state[0] or {}) | state[1] if isinstance(state, tuple) else state

    def exposed(self, name: str, shape: tuple[int, ...]) -> Floats:
        """Return the attribute `belief` or `dual`, which must have so many numbers."""
        try:
            return np.asarray(getattr(self.agent, name), dtype=float).reshape(shape)
        except Exception as error:
            size = " x ".join(map(str, shape))
            raise self.attribute_failure(name, f"is not {size} numbers ({error})") from error

    def pack(self, attributes: Mapping[str, Any]) -> bytes:
        """Return some of its attributes as a checkpoint holds them."""
        try:
            return packing.pack(attributes, self._known, self._composites)
        except packing.UnsavableError as error:
            cause = (
                f"cannot be saved in a checkpoint, since it holds {error}; keep numbers, text, "
                "arrays, and lists or dictionaries of those, and make anything fixed a class "
                "attribute"
            )
            raise self.attribute_failure(error.key, cause) from error

    def restore(self, packed: bytes) -> None:
        """Put these attributes in place of all that it has."""
        vars(self.agent).clear()
        for name, value in packing.unpack(packed, self._known, self._composites).items():
            object.__setattr__(self.agent, name, value)

    def failure(self, method: str, error: BaseException) -> RowError:
        row = self._row
        if row is None and isinstance(error, RowError | ReturnError):
            row = error.row
        if isinstance(error, ReturnError):
            return RowError(row, f"{method} {error} ({self._recipe.place_of_return(method)})")
        return RowError(row, f"{method} {self._recipe.describe_exception(method, error)}")

    def attribute_failure(self, name: str, cause: str) -> RowError:
        place = self._recipe.place_of_attribute(name)
        return RowError(self._row, f"the attribute `{name}` {cause} ({place})")


def _functions(value: Any, name: str = "") -> Iterator[tuple[str, Any]]:
    """Yield the functions and classes among the parameters, each with a name for its place.

    They hold nothing that changes, so a checkpoint needs only that name. Any other object might.
    """
    if isinstance(value, dict | list | tuple):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _functions(item, f"{name}[{key}]" if name else str(key))
    elif inspect.isroutine(value) or isinstance(value, type | partial | np.ufunc):
        yield name, value


def _methods(kind: type) -> Iterator[CodeType]:
    for owner in kind.__mro__:
        if not owner.__module__.startswith("mpi_dopbc."):
            members = (inspect.unwrap(one) for one in vars(owner).values() if callable(one))
            yield from (member.__code__ for member in members if inspect.isfunction(member))


def _lines(code: CodeType, operation: str, argument: str | None = None) -> set[int]:
    return {
        step.positions.lineno
        for step in dis.get_instructions(code)
        if step.opname.startswith(operation) and argument in (None, step.argval)
        if step.positions and step.positions.lineno
    }
