"""Nested Python values and arrays as bytes, for checkpoints. Unlike pickle, reading runs no code.

The bytes are one line of JSON, and behind it each array in NumPy's .npy format. In the JSON, null,
booleans, numbers and text stand for themselves, and any other value is a pair: its kind, and its
content. Values that were one object, and arrays that shared memory, do so again when unpacked.
"""

from __future__ import annotations

import io
import json
from collections import Counter, OrderedDict, defaultdict, deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

_SEQUENCES: dict[str, Any] = {kind.__name__: kind for kind in (list, tuple, set, frozenset)}
_MAPPINGS: dict[str, Any] = {kind.__name__: kind for kind in (dict, OrderedDict, Counter)}
_FACTORIES: dict[str, Any] = {kind.__name__: kind for kind in (int, float, list, dict, set, deque)}
_TRIPLES: dict[str, Any] = {"slice": slice, "range": range}
_BIT_GENERATORS = ("PCG64", "PCG64DXSM", "MT19937", "Philox", "SFC64")


class UnsavableError(Exception):
    """A value cannot be packed. The message says what it is, and `key` names its entry."""

    key = ""


class Composite(NamedTuple):
    """A further type that can be packed, as parts that `join` takes as its arguments."""

    kind: type
    split: Callable[[Any], Iterable[Any]]
    join: Callable[..., Any]


def pack(
    entries: Mapping[str, Any],
    known: Mapping[str, Any] | None = None,
    composites: Sequence[Composite] = (),
) -> bytes:
    """Return the entries as bytes.

    Args:
        known: Objects that the reader will have too. They are packed as their names.
        composites: The further types that may occur.
    """
    packer, nodes = _Packer(known or {}, composites), {}
    for key, value in entries.items():
        try:
            nodes[key] = packer.node(value)
        except (UnsavableError, RecursionError) as cause:
            endless = isinstance(cause, RecursionError)
            error = UnsavableError("a value that contains itself" if endless else str(cause))
            error.key = key
            raise error from None
    return json.dumps(nodes).encode() + b"\n" + packer.arrays.getvalue()


def unpack(
    data: bytes, known: Mapping[str, Any] | None = None, composites: Sequence[Composite] = ()
) -> dict[str, Any]:
    """Return the entries that `pack` was given, with the same `known` and `composites`."""
    stream = io.BytesIO(data)
    nodes, unpacker = json.loads(stream.readline()), _Unpacker(stream, known or {}, composites)
    return {key: unpacker.value(node) for key, node in nodes.items()}


class _Packer:
    def __init__(self, known: Mapping[str, Any], composites: Sequence[Composite]) -> None:
        self._known = {id(value): name for name, value in known.items()}
        self._splits: dict[type, Any] = dict.fromkeys(_SEQUENCES.values(), iter)
        self._splits |= {one.kind: one.split for one in composites}
        self._flattened: dict[int, NDArray[Any]] = {}
        self._seen: dict[int, tuple[int, Any]] = {}  # it holds each value, so that no id is reused
        self.arrays = io.BytesIO()

    def node(self, value: Any) -> Any:
        if value is None or type(value) in (bool, int, float, str):
            return value
        if id(value) in self._known:
            return "known", self._known[id(value)]
        if id(value) in self._seen:
            return "same", self._seen[id(value)][0]
        node = self._new_node(value)
        self._seen[id(value)] = len(self._seen), value
        return node

    def _new_node(self, value: Any) -> tuple[str, Any]:
        kind = type(value)
        if (kind is np.ndarray or isinstance(value, np.generic)) and not value.dtype.hasobject:
            return self._array(value)
        if kind in self._splits:
            return kind.__name__, [self.node(item) for item in self._splits[kind](value)]
        if kind in _MAPPINGS.values():
            return kind.__name__, [(self.node(key), self.node(item)) for key, item in value.items()]
        if kind is defaultdict:
            if value.default_factory not in _FACTORIES.values():
                raise UnsavableError(
                    f"a defaultdict whose factory is none of {', '.join(_FACTORIES)}"
                )
            return "defaultdict", (value.default_factory.__name__, self.node(dict(value)))
        if kind is deque:
            return "deque", (self.node(list(value)), value.maxlen)
        if kind in _TRIPLES.values():
            return kind.__name__, self.node([value.start, value.stop, value.step])
        if kind is complex:
            return "complex", (value.real, value.imag)
        if kind is bytes:
            return "bytes", value.hex()
        if kind is np.random.Generator and type(value.bit_generator).__name__ in _BIT_GENERATORS:
            return "generator", self.node(value.bit_generator.state)
        raise UnsavableError("an array of objects" if kind is np.ndarray else f"a {kind.__name__}")

    def _array(self, array: Any) -> tuple[str, Any]:
        owner = array.base if type(array.base) is np.ndarray else array
        is_view = owner is not array or not array.flags.c_contiguous
        is_plain = isinstance(array, np.ndarray) and array.size and not array.dtype.names
        if is_view and is_plain and (memory := self._memory(owner)) is not None:
            offset = array.ctypes.data - owner.ctypes.data
            return "view", (self.node(memory), array.shape, array.dtype.str, offset, array.strides)
        np.save(self.arrays, array, allow_pickle=False)
        return "array" if isinstance(array, np.ndarray) else "scalar", None

    def _memory(self, owner: NDArray[Any]) -> NDArray[Any] | None:
        """Return an array in C's order with the bytes that the owner has, in their order."""
        if owner.dtype.hasobject or not (owner.flags.c_contiguous or owner.flags.owndata):
            return None
        if not owner.flags.c_contiguous and id(owner) not in self._flattened:
            self._flattened[id(owner)] = owner.flatten(order="K")
        return self._flattened.get(id(owner), owner)


class _Unpacker:
    def __init__(
        self, arrays: io.BytesIO, known: Mapping[str, Any], composites: Sequence[Composite]
    ):
        self._arrays, self._known = arrays, known
        self._joins = {one.kind.__name__: one.join for one in composites}
        self._seen: list[Any] = []

    def value(self, node: Any) -> Any:
        if not isinstance(node, list):
            return node
        kind, content = node
        if kind in ("known", "same"):
            return (self._known if kind == "known" else self._seen)[content]
        value = self._new_value(kind, content)
        self._seen.append(value)
        return value

    def _new_value(self, kind: str, content: Any) -> Any:
        if kind in _SEQUENCES:
            return _SEQUENCES[kind](map(self.value, content))
        if kind in self._joins:
            return self._joins[kind](*map(self.value, content))
        if kind in _MAPPINGS:
            return _MAPPINGS[kind](dict(map(self.value, pair) for pair in content))  # type: ignore[arg-type]
        if kind in _TRIPLES:
            return _TRIPLES[kind](*self.value(content))
        match kind, content:
            case "array", _:
                return np.load(self._arrays, allow_pickle=False).copy(order="K")  # owns its memory
            case "scalar", _:
                return np.load(self._arrays, allow_pickle=False)[()]
            case "view", (base, shape, dtype, offset, strides) if not np.dtype(dtype).hasobject:
                return np.ndarray(shape, dtype, self.value(base), offset, strides)
            case "defaultdict", (factory, items):
                return defaultdict(_FACTORIES[factory], self.value(items))
            case "deque", (items, most):
                return deque(self.value(items), most)
            case "complex", parts:
                return complex(*parts)
            case "bytes", digits:
                return bytes.fromhex(digits)
            case "generator", node:
                state = self.value(node)
                if state["bit_generator"] in _BIT_GENERATORS:
                    bits = getattr(np.random, state["bit_generator"])()
                    bits.state = state
                    return np.random.Generator(bits)
        raise ValueError(f"a saved value has the unknown kind {kind!r}")
