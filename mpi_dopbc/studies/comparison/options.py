"""Read what a comparison is asked for, from flags, a TOML file or Python, into one form.

In that form every option that may be an axis has a list of checked values, and the others have
their one value. An object from Python is replaced by a name, and kept apart under that name.
Labelled methods make `algorithm` a dictionary, which has each label's own options in that same
form. Its `algorithm` is one of them.
"""

from __future__ import annotations

import contextlib
import itertools
import numbers
import os
import re
import reprlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from mpi_dopbc.errors import InputError, unknown
from mpi_dopbc.results.report.bands import read_band
from mpi_dopbc.runner.job import OBJECT_OPTIONS, PARAMETERS
from mpi_dopbc.settings import MAPPINGS, OPTIONS, flag, read_options
from mpi_dopbc.studies.comparison import AXES, OWN_OPTIONS, SWEEPABLE
from mpi_dopbc.validators import (
    can_be_saved,
    either,
    read_pair_lists,
    read_pairs,
    read_value,
    whole,
)

GridOptions = dict[str, Any]
Axes = dict[str, list[Any]]
Methods = Mapping[str, Axes]  # by label
Objects = dict[str, dict[str, Any]]  # by option, and then by the name that stands for each

_SWITCH_WORDS = {"on": True, "true": True, "off": False, "false": False}
_SEQUENCE_IS_A_VALUE = ("topology", "weights", "outage")


def from_flags(options: Mapping[str, Any]) -> GridOptions:
    """Read the command line, where each use of a switch or of `--outage` has its own list."""
    given = {name: value for name, value in options.items() if value is not None}
    for name, uses in given.items():
        if name == "outage":  # as in a single run, the outages of repeated flags add up
            choices = itertools.product(*(_split_at_commas(name, words) for words in uses))
            given[name] = [[one for one in choice if one != "none"] or None for choice in choices]
        elif name in SWEEPABLE and isinstance(OPTIONS[name].default, bool):
            words = (word for use in uses for word in _split_at_commas(name, use or ["on"]))
            given[name] = [_SWITCH_WORDS.get(word.lower(), word) for word in words]
        elif name in SWEEPABLE and name not in MAPPINGS:
            given[name] = _split_at_commas(name, uses)
    return _read(given)


def from_file(options: Mapping[str, Any]) -> GridOptions:
    """Read a TOML file. In a table such as `[param]` a list is one value, as for a single run."""
    given = {key.replace("-", "_"): value for key, value in options.items()}
    if isinstance(given.get("algorithm"), Mapping):
        methods = _labelled(given.pop("algorithm"), from_file)
        return from_file(given) | {"algorithm": methods}
    for name in given.keys() & AXES:
        given[name] = _split_at_commas(name, _listed(given[name]))
    return _read(given)


def from_python(options: Mapping[str, Any]) -> tuple[GridOptions, Objects]:
    """Read the arguments of `compare`."""
    given = {name: value for name, value in options.items() if value is not None}
    methods = {}
    if isinstance(given.get("algorithm"), Mapping):
        methods = _labelled(given.pop("algorithm"), _from_arguments)
    shared = _from_arguments(given)
    objects = _set_objects_apart([shared, *methods.values()])
    for label, own in methods.items():
        with naming_method(label):
            methods[label] = _all_checked(own)
    return _all_checked(shared) | ({"algorithm": methods} if methods else {}), objects


def from_saved(saved: Mapping[str, Any]) -> GridOptions:
    """Read the options of a `grid.json`, in which every file has its full path."""
    options: GridOptions = {}
    for name, value in read_options(saved["fixed"]).items():
        if name in MAPPINGS:
            options |= {f"{name}.{key}": [item] for key, item in value.items()}
        else:
            options[name] = [value] if name in SWEEPABLE else value
    options |= _all_checked(read_pairs(saved["axes"]))
    methods = {one: _all_checked(read_pairs(own)) for one, own in saved.get("methods", {}).items()}
    return options | ({"algorithm": methods} if methods else {})


@contextlib.contextmanager
def naming_method(label: str) -> Iterator[None]:
    """Make a complaint say which of the labelled methods it is about."""
    try:
        yield
    except InputError as error:
        raise InputError(f"the method {label!r}: {error}") from None


def _labelled(
    methods: Mapping[Any, Any], read: Callable[[Mapping[str, Any]], GridOptions]
) -> dict[str, Axes]:
    """Return each label's own options, as `read` reads them."""
    if not methods:
        raise InputError("--algorithm needs at least one value")
    found = {}
    for label, method in methods.items():
        if not (isinstance(label, str) and label.strip() and label.isprintable()):
            raise InputError(f"a method's label must be one line of text, not {label!r}")
        with naming_method(label):
            found[label] = read(_own_options(label, method))
            if len(found[label]["algorithm"]) > 1:
                raise InputError("a label stands for one algorithm; give each its own")
    return found


def _own_options(label: str, method: Any) -> dict[str, Any]:
    """Read an algorithm, a pair of one and its options, or a table with the key `method`."""
    algorithm, options = method, {}
    if isinstance(method, Mapping):
        options = dict(method)
        algorithm = options.pop("method", label)
    elif isinstance(method, tuple | list) and len(method) == 2 and isinstance(method[1], Mapping):
        algorithm, options = method
    if not isinstance(algorithm, str | os.PathLike | type):
        raise InputError(
            "it must be an algorithm's name or class, or a pair of that and a dictionary of "
            f"options, not {reprlib.repr(method)}"
        )
    own = {str(key).replace("-", "_"): value for key, value in options.items()}
    for name in own:
        if name == "algorithm":
            raise InputError("its algorithm comes first in a pair, or under `method` in a table")
        if name in OWN_OPTIONS:
            continue
        if name not in (*OPTIONS, "graph", "jobs", "band"):
            raise unknown("option", name, {*OWN_OPTIONS, "method"} - {"algorithm"})
        raise InputError(
            f"{name} cannot be one method's own, since all must face the same problems, networks "
            "and seeds, and be measured alike; give it for the whole comparison"
        )
    return {"algorithm": algorithm} | own


def _from_arguments(options: Mapping[str, Any]) -> GridOptions:
    """Give each axis its list of values, which are not checked yet since some may be objects."""
    given, axes = dict(options), {}
    for name, value in options.items():
        if name in PARAMETERS and isinstance(value, Mapping):
            for key, item in read_options({name: given.pop(name)})[name].items():
                axes[f"{name}.{key}"] = _listed(item)
        elif name in SWEEPABLE and name not in MAPPINGS:
            axes[name] = _values(name, given.pop(name))
    return _read({name: value for name, value in given.items() if value is not None}) | axes


def _set_objects_apart(parts: list[GridOptions]) -> Objects:
    """Put names in the places of the objects. An object has the same name in all the parts."""
    objects: Objects = {}
    for name in dict.fromkeys(name for part in parts for name in part if may_be_axis(name)):
        having = [part for part in parts if name in part]
        values, found = _named(name, [value for part in having for value in part[name]])
        for part in having:
            part[name], values = values[: len(part[name])], values[len(part[name]) :]
        objects |= {name: found} if found else {}
    return objects


def may_be_axis(name: str) -> bool:
    return name.partition(".")[0] in SWEEPABLE


def _all_checked(options: GridOptions) -> GridOptions:
    return {
        name: _checked(name, value) if may_be_axis(name) else value
        for name, value in options.items()
    }


def _read(options: Mapping[str, Any]) -> GridOptions:
    checked: GridOptions = {}
    for name, value in options.items():
        if name == "jobs":
            checked[name] = read_value("--jobs", value, either("auto", whole(1)))
        elif name == "band":
            checked[name] = read_band(value)
        elif name in MAPPINGS:
            for key, values in _by_key(name, value).items():
                checked[f"{name}.{key}"] = _checked(f"{name}.{key}", values)
        elif name in SWEEPABLE:
            checked[name] = _checked(name, _listed(value))
        else:
            checked |= read_options({name: value})
    return checked


def _by_key(name: str, value: Any) -> dict[str, list[Any]]:
    if isinstance(value, Mapping):
        return {key: [item] for key, item in read_options({name: value})[name].items()}
    commas = name in PARAMETERS  # in a column's role, commas separate the columns of one value
    return read_value(flag(name), value, lambda words: read_pair_lists(words, commas))


def _checked(name: str, values: list[Any]) -> list[Any]:
    """Return the values as the option reads them, each once. None and "none" leave it out."""
    if not values:
        raise InputError(f"{flag(name).replace('.', ' ', 1)} needs at least one value")
    if name in OPTIONS:
        default = OPTIONS[name].default
        optional = default is None and name not in ("agents", "rounds")
        values = [
            default
            if (value is None and default is not None)
            or (optional and (value is None or str(value) == "none"))
            else read_value(flag(name), value, OPTIONS[name].metadata["read"])
            for value in values
        ]
    return list({repr(value): value for value in values}.values())


def _split_at_commas(name: str, items: Iterable[Any]) -> list[Any]:
    """Split values at commas, but not a file's name or the numbers in small-world:4,0.3."""
    separator, parts = r",(?![\d.])" if name == "topology" else ",", []
    for item in items:
        whole_item = not isinstance(item, str) or os.path.lexists(re.sub(r":\w+$", "", item))
        parts += [item] if whole_item else re.split(separator, item)
    return parts


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | range) else [value]


def _values(name: str, value: Any) -> list[Any]:
    """Return the values that an argument lists."""
    if name == "weights" and isinstance(value, list) and value and all(map(_is_a_row, value)):
        return [value]
    is_sequence = isinstance(value, tuple) or (isinstance(value, np.ndarray) and value.ndim == 1)
    is_value = name in _SEQUENCE_IS_A_VALUE or (name == "delay" and isinstance(value, tuple))
    return list(value) if is_sequence and not is_value else _listed(value)


def _is_a_row(item: Any) -> bool:
    is_sequence = isinstance(item, list | tuple) or (isinstance(item, np.ndarray) and item.ndim > 0)
    return is_sequence and all(isinstance(entry, numbers.Number) for entry in item)


def _named(option: str, values: list[Any]) -> tuple[list[Any], dict[str, Any]]:
    """Return the values with a name in the place of each object, and the objects by name."""
    values = [value.item() if isinstance(value, np.generic) else value for value in values]
    objects = {id(value): value for value in values if _is_object(option, value)}
    wished = {key: _name(value) for key, value in objects.items()}
    taken = [*wished.values(), *(value for value in values if isinstance(value, str)), "none"]
    names = {}
    for key, name in wished.items():
        numbered = (f"{name} {number}" for number in itertools.count(1))
        is_shared = taken.count(name) > 1
        names[key] = next(one for one in numbered if one not in taken) if is_shared else name
        taken.append(names[key])
    found = {names[key]: value for key, value in objects.items()}
    return [names.get(id(value), value) for value in values], found


def _is_object(option: str, value: Any) -> bool:
    if "." in option:
        return option.partition(".")[0] in PARAMETERS and not can_be_saved(value)
    return option in OBJECT_OPTIONS and not isinstance(value, str | os.PathLike | None)


def _name(item: Any) -> str:
    if hasattr(item, "adj"):  # a NetworkX graph
        return str(item.name).strip() or "graph"
    if isinstance(item, list | tuple) and item and hasattr(item[0], "adj"):
        return "graphs"
    if isinstance(item, os.PathLike):
        return os.fspath(item)
    if isinstance(item, tuple):
        return reprlib.repr(item)
    return getattr(item, "__name__", type(item).__name__)
