"""Options written KEY=VALUE, which must survive the command line and `settings.json` unchanged."""

from __future__ import annotations

import contextlib
import json
import logging
import math
import numbers
from collections.abc import Callable, Mapping
from typing import Any

log = logging.getLogger(__name__)

_NOT_FINITE = ("float:inf", "float:-inf", "float:nan")  # as they are saved, since JSON has none


def read(value: Any) -> dict[str, Any]:
    """Return the parameters of a mapping, or of words KEY=VALUE. A key's last value counts."""
    if isinstance(value, Mapping) and all(isinstance(key, str) for key in value):
        return _map(_restore, dict(value))
    lists = read_lists(value, commas=False)
    for key, values in lists.items():
        if len(set(map(repr, values))) > 1:
            shown = " and ".join(map(typed, values))
            log.warning("%s is given as %s, and the last counts; `compare` runs each", key, shown)
    return {key: values[-1] for key, values in lists.items()}


def read_lists(words: Any, commas: bool) -> dict[str, list[Any]]:
    """Return all the values that words KEY=VALUE give to each key.

    With `commas` a word may list several, as in k=1,2. A comma within JSON, such as [1,2] or
    "a,b", parts nothing.
    """
    lists: dict[str, list[Any]] = {}
    for word in words if isinstance(words, list) else [words]:
        key, equals, text = (part.strip() for part in str(word).partition("="))
        if not (key and equals):
            raise ValueError("KEY=VALUE")
        lists.setdefault(key, []).extend(_literals(text) if commas else [_literal(text)])
    return lists


def to_save(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return options with their parameters, also `param.k`, in the form that JSON can hold."""
    return {
        name: _map(_mark, item) if type(item) is dict or "." in name else item
        for name, item in options.items()
    }


def typed(value: Any) -> str:
    """Return the VALUE that is read as this one."""
    if isinstance(value, numbers.Real) or (isinstance(value, str) and _literals(value) == [value]):
        return str(value)
    return json.dumps(value, default=str)


def can_be_saved(value: Any) -> bool:
    """Whether it comes back from a JSON file as it is, unlike an array, a tuple or a function."""
    if type(value) is dict:
        return all(isinstance(key, str) and can_be_saved(item) for key, item in value.items())
    if type(value) is list:
        return all(map(can_be_saved, value))
    return value is None or isinstance(value, str | float | numbers.Integral)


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


def _mark(value: Any) -> Any:
    return f"float:{value}" if isinstance(value, float) and not math.isfinite(value) else value


def _restore(value: Any) -> Any:
    is_marked = isinstance(value, str) and value in _NOT_FINITE
    return float(value.removeprefix("float:")) if is_marked else value


def _map(convert: Callable[[Any], Any], value: Any) -> Any:
    if type(value) is dict:
        return {key: _map(convert, item) for key, item in value.items()}
    if type(value) is list:
        return [_map(convert, item) for item in value]
    return convert(value)
