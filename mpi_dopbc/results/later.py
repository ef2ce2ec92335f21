"""A run's `rounds.csv`, kept so that it can be read later, whatever becomes of the run's folder."""

from __future__ import annotations

import os
import shutil
import tempfile
import weakref
from pathlib import Path
from typing import Any

from mpi_dopbc.arrays import Floats
from mpi_dopbc.results.rounds import read_rounds


class UnreadRounds:
    """A temporary copy of the file, which goes when this object does. It pickles as the columns."""

    def __init__(self, path: Path) -> None:
        descriptor, name = tempfile.mkstemp(prefix="mpi_dopbc-", suffix=".csv")
        os.close(descriptor)
        self.path = Path(name)
        weakref.finalize(self, _remove, self.path, os.getpid())
        shutil.copyfile(path, self.path)

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (read_rounds(self.path),)


class ReadOnFirstUse:
    """A field of a dataclass that may be given `UnreadRounds`, and gives their columns."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __set__(self, holder: object, value: object) -> None:
        vars(holder)[self._name] = None if value is self else value

    def __get__(self, holder: object, owner: type) -> dict[str, Floats] | None:
        if holder is None:
            return None
        if isinstance(unread := vars(holder)[self._name], UnreadRounds):
            vars(holder)[self._name] = read_rounds(unread.path)
        return vars(holder)[self._name]


def _remove(path: Path, owner: int) -> None:
    if os.getpid() == owner:  # a forked child must leave it to its parent
        path.unlink(missing_ok=True)
