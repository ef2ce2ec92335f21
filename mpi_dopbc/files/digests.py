"""Tell whether an object from Python is the one with which a run or a comparison began.

Otherwise a class that was edited in a notebook would be handed the results of its old self. A
pickle will not do, since that of a class differs from one process to the next.
"""

from __future__ import annotations

import contextlib
import dis
import hashlib
import inspect
import tokenize
from argparse import Namespace
from collections.abc import Iterator, Mapping
from functools import partial
from types import CodeType, FunctionType, SimpleNamespace
from typing import Any

import networkx as nx
import numpy as np
from scipy import sparse

from mpi_dopbc.files.frames import Frame
from mpi_dopbc.files.user_classes import is_users

_PLAIN = (str, bytes, int, float, complex, np.generic, type(None))
_STEADY = (*_PLAIN, np.ndarray, FunctionType, type)
_DEEPEST = 6  # levels of containers in the data that code takes from outside


def digest_of(item: Any, wide: bool = False) -> str:
    """Return a SHA-256 of an object's data, and of the user's own code in it.

    Code counts by its bytecode, which is what runs, but differs between versions of Python. In a
    `wide` digest it counts by its text, where Python can find that. A wide digest also covers data
    frames, partial functions, and the lists and dictionaries that code takes from outside. So it
    misses less, but also changes with a comment, or with a list in which a class keeps a log.
    """
    total = hashlib.sha256()
    for part in _parts(item, (), wide):
        total.update(ascii(part).encode())
    return total.hexdigest()


def _parts(item: Any, outer: tuple[int, ...], wide: bool) -> Iterator[Any]:
    """Yield the plain values in an object. `outer` has the ids of its containers, to end cycles."""
    if isinstance(item, _PLAIN):
        yield item.item() if isinstance(item, np.generic) else item
    elif id(item) not in outer:
        yield type(item).__name__
        for inner in _wide_contents(item) if wide else _contents(item):
            yield from _parts(inner, (*outer, id(item)), wide)


def _wide_contents(item: Any) -> list[Any]:
    if isinstance(item, CodeType):
        with contextlib.suppress(OSError, SyntaxError, tokenize.TokenError):
            return [inspect.getsource(item)]
    if isinstance(item, FunctionType) and is_users(item):
        return [*_contents(item), *map(_data_in, _outside(item))]
    if isinstance(item, partial):
        return [item.func, item.args, item.keywords]
    contents = _contents(item)
    return contents if contents or isinstance(item, list) else [_data_in(item)]


def _data_in(item: Any, depth: int = _DEEPEST) -> Any:
    """Return the numbers and texts in a table, a container or a set of options, and no code."""
    if isinstance(item, (*_PLAIN, np.ndarray)):
        return item
    if isinstance(item, type) or not depth:
        return None
    if hasattr(type(item), "to_numpy"):
        with contextlib.suppress(Exception):  # another library's, which may want arguments
            return item.to_numpy()
    if isinstance(item, Namespace | SimpleNamespace) or is_users(type(item)):
        item = getattr(item, "__dict__", None)
    inner = (
        item.items() if isinstance(item, dict) else item if isinstance(item, list | tuple) else ()
    )
    return [_data_in(one, depth - 1) for one in inner]


def _contents(item: Any) -> list[Any]:
    if isinstance(item, np.ndarray):
        data = item.tolist() if item.dtype.hasobject else hashlib.sha256(item.tobytes()).digest()
        return [item.shape, data]
    if isinstance(item, Frame):
        return [item.digest]
    if sparse.issparse(item):
        return list(sparse.find(item))
    if isinstance(item, nx.Graph):
        return [list(item.nodes(data=True)), list(item.edges(data=True))]
    if isinstance(item, Mapping):
        return list(item.items())
    if isinstance(item, list | tuple):
        return list(item)
    if isinstance(item, set | frozenset):
        return sorted(map(digest_of, item))
    if isinstance(item, CodeType):
        return [item.co_code, item.co_consts, item.co_names]
    if isinstance(item, staticmethod | classmethod | property):
        return [item.fget if isinstance(item, property) else item.__func__]
    if isinstance(item, FunctionType):
        return _of_function(item)
    if isinstance(item, type):
        return [item.__name__, *map(_members, filter(is_users, item.__mro__))]
    has_plain_data = is_users(type(item)) or type(item).__module__.startswith("mpi_dopbc.")
    return [type(item), getattr(item, "__dict__", None)] if has_plain_data else []


def _members(kind: type) -> dict[str, Any]:
    """Leave out what Python itself keeps in a class, such as its line number."""
    return {
        name: member
        for name, member in vars(kind).items()
        if isinstance(member, FunctionType) or not name.startswith(("__", "_abc_"))
    }


def _of_function(function: FunctionType) -> list[Any]:
    """Return its code and defaults, and the constants and code that it takes from outside."""
    if not is_users(function):
        return [function.__qualname__]
    steady = [one for one in _outside(function) if isinstance(one, _STEADY)]
    return [function.__code__, function.__defaults__, function.__kwdefaults__, steady]


def _outside(function: FunctionType) -> list[Any]:
    outside = [function.__globals__.get(name) for name in _globals(function.__code__)]
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # it has no value yet
            outside.append(cell.cell_contents)
    return outside


def _globals(code: CodeType) -> Iterator[str]:
    yield from (step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL")
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _globals(inner)
