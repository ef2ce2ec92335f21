"""Check and convert the value of an option, a parameter or a saved document.

Parameters are written KEY=VALUE, and must survive the command line and `settings.json` unchanged.
"""

from __future__ import annotations

import contextlib
import json
import logging
import math
import numbers
import os
import re
import reprlib
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from mpi_dopbc.errors import InputError

log = logging.getLogger(__name__)

# A reader takes an option as typed or as a Python value. It returns the value to keep, or raises
# ValueError with a phrase that completes "must be ...".
Reader = Callable[[Any], Any]

_NOT_FINITE = ("float:inf", "float:-inf", "float:nan")  # as they are saved, since JSON has none

_SECONDS = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
_MOMENT = rf"\d{{1,15}}(?:(?:\.\d+)?(?:{'|'.join(_SECONDS)}))?"
_OUTAGE = re.compile(rf"\s*([^@]+?)\s*@\s*({_MOMENT}):({_MOMENT})?\s*(?:\+(?=.)|\Z)")


def read_value(name: str, value: Any, read: Reader) -> Any:
    """Return `read(value)`, or raise the error that says what `name` must be."""
    try:
        return read(value)
    except ValueError as error:
        raise InputError(f"{name} must be {error}, not {_short(value)}") from None


def text(value: Any) -> str:
    if not isinstance(value, str | os.PathLike) or not str(value).strip():
        raise ValueError("a name or a path")
    return os.path.expanduser(value)  # noqa: PTH111 - Path would also tidy up names


def switch(value: Any) -> bool:
    if not isinstance(value, bool):
        raise ValueError("true or false")
    return value


def number(wanted: str, accept: Callable[[float], bool]) -> Reader:
    """Return a reader of the numbers that `accept` allows. `wanted` describes them."""

    def read(value: Any) -> float:
        try:
            result = math.nan if isinstance(value, bool) else float(value)
        except (TypeError, ValueError, OverflowError):
            result = math.nan
        if not accept(result):
            raise ValueError(wanted)
        return result

    return read


positive = number("a number above 0", lambda x: 0 < x < math.inf)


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


def bounded(name: str, value: Any, least: float, most: float = math.inf) -> float:
    """Return a `--param` that must be a finite number within these bounds."""
    wanted = f"a number from {least} to {most}" if most < math.inf else f"a number, {least} or more"
    accept = number(wanted, lambda x: least <= x <= most and math.isfinite(x))
    return read_value(f"--param {name}", value, accept)


def bounded_count(name: str, value: Any, least: int, most: int) -> int:
    """Return a `--param` that must be a whole number within these bounds."""
    accept = number(
        f"a whole number from {least} to {most}", lambda x: least <= x <= most and x.is_integer()
    )
    return int(read_value(f"--param {name}", value, accept))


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


def read_pairs(value: Any) -> dict[str, Any]:
    """Return the parameters of a mapping, or of words KEY=VALUE. A key's last value counts."""
    if isinstance(value, Mapping) and all(isinstance(key, str) for key in value):
        return _map(_restore_not_finite, dict(value))
    lists = read_pair_lists(value, commas=False)
    for key, values in lists.items():
        if len(set(map(repr, values))) > 1:
            shown = " and ".join(map(as_typed, values))
            log.warning("%s is given as %s, and the last counts; `compare` runs each", key, shown)
    return {key: values[-1] for key, values in lists.items()}


def read_pair_lists(words: Any, commas: bool) -> dict[str, list[Any]]:
    """Return all the values that words KEY=VALUE give to each key.

    With `commas` a word may list several, as in k=1,2. A comma within JSON, such as [1,2] or
    "a,b", separates nothing.
    """
    lists: dict[str, list[Any]] = {}
    for word in words if isinstance(words, list) else [words]:
        key, equals, text = (part.strip() for part in str(word).partition("="))
        if not (key and equals):
            raise ValueError("KEY=VALUE")
        lists.setdefault(key, []).extend(_literals(text) if commas else [_literal(text)])
    return lists


def as_typed(value: Any) -> str:
    """Return a parameter's value as it must be typed in KEY=VALUE to be read back unchanged."""
    if isinstance(value, numbers.Real) or (isinstance(value, str) and _literals(value) == [value]):
        return str(value)
    return json.dumps(value, default=str)


def to_save(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return options with their parameters, also `param.k`, in the form that JSON can hold."""
    return {
        name: _map(_mark_not_finite, item) if type(item) is dict or "." in name else item
        for name, item in options.items()
    }


def can_be_saved(value: Any) -> bool:
    """Whether it comes back from a JSON file as it is, unlike an array, a tuple or a function."""
    if type(value) is dict:
        return all(isinstance(key, str) and can_be_saved(item) for key, item in value.items())
    if type(value) is list:
        return all(map(can_be_saved, value))
    return value is None or isinstance(value, str | float | numbers.Integral)


def read_delay(value: Any) -> int | str:
    """Return a whole number of rounds, "A:B" or "links"."""
    if str(value) == "links":
        return "links"
    try:
        least, most = bounds(value)
    except ValueError:
        least, most = 1, 0
    if least > most:
        raise ValueError("a whole number of rounds, A:B with A at most B, or links")
    return least if least == most else f"{least}:{most}"


class OutageSpec(NamedTuple):
    """PLACE@FIRST:LAST. Each end is a round, or a time since the run began, such as 90min."""

    place: str
    first: str
    last: str  # empty for an outage that never ends

    def __str__(self) -> str:
        return f"{self.place}@{self.first}:{self.last}"

    def rounds(self, round_seconds: float | None) -> tuple[int, int]:
        """Return the first and the last round. Given times, a round counts if it overlaps them."""
        first = _round(self.first, round_seconds, is_start=True)
        last = _round(self.last, round_seconds, is_start=False) if self.last else 2**53
        if not 1 <= first <= last:
            raise InputError("rounds count from 1, and an outage cannot end before it begins")
        return first, last


def read_outages(value: Any) -> str:
    """Return one or more outages as one text, joined by "+"."""
    text = "+".join(map(str, value)) if isinstance(value, list | tuple) else str(value)
    return "+".join(map(str, outage_specs(text)))


def outage_specs(text: str) -> list[OutageSpec]:
    specs, place = [], 0
    while match := _OUTAGE.match(text, place):
        specs.append(OutageSpec(*match.groups("")))
        place = match.end()
    if place < len(text) or not specs:
        raise ValueError("AGENT@FIRST:LAST or A-B@FIRST:LAST, as in 3-4@100:200 or 3@2h:3h")
    return specs


def _short(value: Any) -> str:
    return repr(value) if isinstance(value, str) else " ".join(reprlib.repr(value).split())


def _literals(text: str) -> list[Any]:
    if "," not in text:
        return [_literal(text)]
    with contextlib.suppress(ValueError, RecursionError):
        return json.loads(f"[{text}]")
    return [_literal(part.strip()) for part in text.split(",")]


def _literal(word: str) -> Any:
    for convert in (int, float, json.loads):
        with contextlib.suppress(ValueError, RecursionError):
            return convert(word)
    return {"true": True, "false": False}.get(word.lower(), word)


def _mark_not_finite(value: Any) -> Any:
    return f"float:{value}" if isinstance(value, float) and not math.isfinite(value) else value


def _restore_not_finite(value: Any) -> Any:
    is_marked = isinstance(value, str) and value in _NOT_FINITE
    return float(value.removeprefix("float:")) if is_marked else value


def _map(convert: Callable[[Any], Any], value: Any) -> Any:
    if type(value) is dict:
        return {key: _map(convert, item) for key, item in value.items()}
    if type(value) is list:
        return [_map(convert, item) for item in value]
    return convert(value)


def _round(moment: str, round_seconds: float | None, *, is_start: bool) -> int:
    if moment.isdecimal():
        return int(moment)
    if round_seconds is None:
        raise InputError(f"a time such as {moment} needs --round-seconds")
    number = moment.rstrip("dhimns")
    elapsed = round(min(float(number) * _SECONDS[moment[len(number) :]] / round_seconds, 2**53), 9)
    return math.floor(elapsed) + 1 if is_start else math.ceil(elapsed)
