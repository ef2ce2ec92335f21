"""Check and convert the value of an option or a parameter."""

from __future__ import annotations

import math
import os
from collections.abc import Callable
from typing import Any

from mpi_dopbc.errors import InputError

# A reader takes an option as typed or as a Python value. It returns the value to keep, or raises
# ValueError with a phrase that completes "must be ...".
Reader = Callable[[Any], Any]


def text(value: Any) -> str:
    if not isinstance(value, str | os.PathLike) or not str(value).strip():
        raise ValueError("a name or a path")
    return os.path.expanduser(value)  # noqa: PTH111 - Path would also tidy up names


def switch(value: Any) -> bool:
    if not isinstance(value, bool):
        raise ValueError("true or false")
    return value


def number(wanted: str, accept: Callable[[float], bool]) -> Reader:
    def read(value: Any) -> float:
        try:
            result = math.nan if isinstance(value, bool) else float(value)
        except (TypeError, ValueError, OverflowError):
            result = math.nan
        if not accept(result):
            raise ValueError(wanted)
        return result

    return read


def whole(least: int) -> Reader:
    check = number(
        f"a whole number from {least} to 2^53", lambda x: least <= x < 2**53 and x.is_integer()
    )
    return lambda value: int(check(value))


def either(word: str, read: Reader) -> Reader:
    """Accept `word` as well as what `read` accepts."""

    def read_either(value: Any) -> Any:
        try:
            return word if value == word else read(value)
        except ValueError as error:
            raise ValueError(f"{word} or {error}") from None

    return read_either


def or_none(read: Reader) -> Reader:
    """Accept "none", with which a comparison lists the plain run among the others."""
    return lambda value: None if value == "none" else read(value)


def read_value(name: str, value: Any, read: Reader) -> Any:
    """Return `read(value)`, or raise the error that says what `name` must be."""
    try:
        return read(value)
    except ValueError as error:
        raise InputError(f"{name} must be {error}, not {value!r}") from None


positive = number("a number above 0", lambda x: 0 < x < math.inf)
