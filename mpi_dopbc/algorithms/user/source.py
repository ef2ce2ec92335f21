"""Point to the line of a user's class that is at fault, also on ranks that never read its file."""

from __future__ import annotations

import dis
import inspect
import traceback
from collections.abc import Iterator
from types import CodeType

from mpi_dopbc.errors import MisuseError, RowError


class Source:
    """The files of a class's methods. Make it on rank 0: code loses its file's name on the way."""

    def __init__(self, kind: type) -> None:
        self._files = {code.co_qualname: code.co_filename for code in _methods(kind)}

    def of_exception(self, kind: type, name: str, error: BaseException) -> str:
        """Return the cause, and the user's own innermost line when the method `name` failed."""
        known = isinstance(error, MisuseError | RowError)
        cause = f"failed: {error}" if known else f"raised {type(error).__name__}: {error}"
        methods = {code.co_filename: code for code in _methods(kind)}
        frames = list(traceback.walk_tb(error.__traceback__))
        if isinstance(
            error, RowError
        ):  # a problem's failure, whose frames may look like the agent's
            frames = frames[:2]
        for frame, line in reversed(frames):
            if (file := frame.f_code.co_filename) in methods:
                code = frame.f_code if frame.f_code.co_qualname in self._files else methods[file]
                return f"{cause} ({self._place(code, {line})})"
        return f"{cause} ({self.of_definition(kind, name)})"  # the call itself failed

    def of_return(self, kind: type, name: str) -> str:
        """Return the place of the `return` statements of a method."""
        code = getattr(inspect.unwrap(getattr(kind, name)), "__code__", None)
        return self._place(code, _lines(code, "RETURN_")) if code else kind.__name__

    def of_definition(self, kind: type, name: str) -> str:
        """Return the place where a method begins."""
        found = (code for code in _methods(kind) if code.co_name == name)
        return next((self._place(code, set()) for code in found), kind.__name__)

    def of_attribute(self, kind: type, name: str) -> str:
        """Return the place where an attribute is assigned."""
        for code in _methods(kind):
            if lines := _lines(code, "STORE_ATTR", name):
                return self._place(code, lines)
        return kind.__name__

    def _place(self, code: CodeType, lines: set[int]) -> str:
        file = self._files.get(code.co_qualname, code.co_filename)
        return f"{file}, line {' or '.join(map(str, sorted(lines or {code.co_firstlineno})))}"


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
