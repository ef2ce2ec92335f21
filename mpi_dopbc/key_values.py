"""Options written KEY=VALUE, which must survive the command line and `settings.json` unchanged."""

from __future__ import annotations

import contextlib
import json
import math
import numbers
from collections.abc import Callable, Mapping
from typing import Any

_NOT_FINITE = ("float:inf", "float:-inf", "float:nan")  # as they are saved, since JSON has none


def read(value: Any) -> dict[str, Any]:
    """Return the parameters of a mapping, or of words KEY=VALUE."""
    if isinstance(value, Mapping) and all(isinstance(key, str) for key in value):
        return _map(_restore, dict(value))
    pairs = [str(item).partition("=") for item in (value if isinstance(value, list) else [value])]
    if not all(key.strip() and equals for key, equals, _ in pairs):
        raise ValueError("KEY=VALUE")
    return {key.strip(): _literal(item.strip()) for key, _, item in pairs}


def to_save(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return a run's options with their parameters in the form that a JSON file can hold."""
    return {
        name: _map(_mark, item) if type(item) is dict else item for name, item in options.items()
    }


def typed(value: Any) -> str:
    """Return the VALUE that is read as this one."""
    if isinstance(value, numbers.Real) or (isinstance(value, str) and _literal(value) == value):
        return str(value)
    return json.dumps(value, default=str)


def can_be_saved(value: Any) -> bool:
    """Whether it comes back from a JSON file as it is, unlike an array, a tuple or a function."""
    if type(value) is dict:
        return all(isinstance(key, str) and can_be_saved(item) for key, item in value.items())
    if type(value) is list:
        return all(map(can_be_saved, value))
    return value is None or isinstance(value, str | float | numbers.Integral)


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
