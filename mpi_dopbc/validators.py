"""Check and convert the value of an option, a parameter or a saved document."""

from __future__ import annotations

import math
import os
import reprlib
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


def bounds(value: Any) -> tuple[int, int]:
    """Return the two whole numbers of "A:B" or of a pair. One number stands for both."""
    parts = value.split(":") if isinstance(value, str) else value
    parts = list(parts) if isinstance(parts, list | tuple) else [parts]
    first, second = map(whole(0), parts * 2 if len(parts) == 1 else parts)
    return first, second


def either(word: str, read: Reader) -> Reader:
    """Accept `word` as well as what `read` accepts."""

    def read_either(value: Any) -> Any:
        try:
            return word if str(value) == word else read(value)
        except ValueError as error:
            raise ValueError(f"{word} or {error}") from None

    return read_either


def or_none(read: Reader) -> Reader:
    """Accept "none", with which a comparison lists the plain run among the others."""
    return lambda value: None if str(value) == "none" else read(value)


def read_value(name: str, value: Any, read: Reader) -> Any:
    """Return `read(value)`, or raise the error that says what `name` must be."""
    try:
        return read(value)
    except ValueError as error:
        raise InputError(f"{name} must be {error}, not {_short(value)}") from None


def check_shape(value: Any, shape: Any, name: str = "") -> None:
    """Raise ValueError unless a JSON value has at least this shape.

    A shape is a type, a list of the shape of every item, a dict of shapes by key, or a pair of
    a shape and None for what may be null.
    """
    if isinstance(shape, tuple):
        if value is not None:
            check_shape(value, shape[0], name)
    elif not isinstance(value, type(shape) if isinstance(shape, dict | list) else shape):
        raise ValueError(f"{name} cannot be {value!r:.40}")
    elif isinstance(shape, list):
        for item in value:
            check_shape(item, shape[0], name)
    elif isinstance(shape, dict):
        for key, inner in shape.items():
            if key not in value:
                raise ValueError(f"it has no {key}")
            check_shape(value[key], inner, key)


def _short(value: Any) -> str:
    return repr(value) if isinstance(value, str) else " ".join(reprlib.repr(value).split())


positive = number("a number above 0", lambda x: 0 < x < math.inf)
