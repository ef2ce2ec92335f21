"""Tell whether an object from Python is the one with which a run or a comparison began.

Otherwise a class that was edited in a notebook would be handed the results of its old self. A
pickle will not do, since that of a class differs from one process to the next.
"""

from __future__ import annotations

import contextlib
import dis
import hashlib
from collections.abc import Iterator, Mapping
from types import CodeType, FunctionType
from typing import Any

import networkx as nx
import numpy as np
from scipy import sparse

from mpi_dopbc.files.user_classes import is_users

_PLAIN = (str, bytes, int, float, complex, np.generic, type(None))


def digest_of(item: Any) -> str:
    """Return a SHA-256 of an object's data, and of the user's own code in it."""
    total = hashlib.sha256()
    for part in _parts(item, ()):
        total.update(ascii(part).encode())
    return total.hexdigest()


def _parts(item: Any, outer: tuple[int, ...]) -> Iterator[Any]:
    """Yield the plain values in an object. `outer` has the ids of its containers, to end cycles."""
    if isinstance(item, _PLAIN):
        yield item.item() if isinstance(item, np.generic) else item
    elif id(item) not in outer:
        yield type(item).__name__
        for inner in _contents(item):
            yield from _parts(inner, (*outer, id(item)))


def _contents(item: Any) -> list[Any]:
    if isinstance(item, np.ndarray):
        data = item.tolist() if item.dtype.hasobject else hashlib.sha256(item.tobytes()).digest()
        return [item.shape, data]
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
    outside = [function.__globals__.get(name) for name in _globals(function.__code__)]
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # it has no value yet
            outside.append(cell.cell_contents)
    steady = [one for one in outside if isinstance(one, (*_PLAIN, np.ndarray, FunctionType, type))]
    return [function.__code__, function.__defaults__, function.__kwdefaults__, steady]


def _globals(code: CodeType) -> Iterator[str]:
    yield from (step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL")
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _globals(inner)
