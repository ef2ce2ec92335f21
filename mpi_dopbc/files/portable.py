"""Send a user's class or object to ranks that cannot see its source."""

from __future__ import annotations

import contextlib
import functools
import io
from collections.abc import Callable
from pathlib import Path
from typing import Any, Generic, TypeVar

from mpi_dopbc.files.imports import folder_of, importing_from, is_users

T = TypeVar("T")

_CACHED = type(functools.cache(abs))


class Portable(Generic[T]):
    """A value that is pickled as it is now, with the user's code in it.

    This process keeps `value` itself, since unpickling here would rebind the methods of the
    caller's own class.

    Args:
        value: What is to be sent.
        kind: The user's class. The other ranks look for its helper modules in its folder.
    """

    def __init__(self, value: T, kind: type) -> None:
        self.value = value
        self._state = _pickled(value), folder_of(kind)

    def __getstate__(self) -> tuple[bytes, Path | None]:
        return self._state

    def __setstate__(self, state: tuple[bytes, Path | None]) -> None:
        import cloudpickle

        pickled, folder = self._state = state
        with importing_from(folder) if folder else contextlib.nullcontext():
            self.value = cloudpickle.loads(pickled)


def _pickled(value: Any) -> bytes:
    import cloudpickle

    class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
        def reducer_override(self, item: Any) -> Any:
            # Left to itself, `functools.cache` is pickled as a name in the user's file.
            if type(item) is _CACHED and is_users(item):
                return _cached, (item.__wrapped__, item.cache_parameters())
            return super().reducer_override(item)

    Pickler(stream := io.BytesIO()).dump(value)
    return stream.getvalue()


def _cached(function: Callable[..., Any], parameters: dict[str, Any]) -> Callable[..., Any]:
    return functools.lru_cache(**parameters)(function)
