"""A checkpoint's file: one .npz, written a part at a time and readable on any number of ranks.

`docs/run-folder.md` describes the format. No member is pickled.
"""

from __future__ import annotations

import functools
import json
import zipfile
import zlib
from collections import defaultdict
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpi_dopbc.arrays import Floats, Ints, Saved, State
from mpi_dopbc.errors import InputError
from mpi_dopbc.files.atomic import replacing
from mpi_dopbc.results.folder import FORMAT, check_format

# What reading a damaged archive can raise.
DAMAGE = (OSError, ValueError, KeyError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error)


def saved_in(folder: Path) -> list[Path]:
    """Return the checkpoints in the folder, newest first."""
    return sorted(folder.glob("round-*.npz"), reverse=True)


def write(
    folder: Path,
    done: int,
    totals: Mapping[str, Floats],
    parts: Iterable[State],
    facts: Mapping[str, Any],
) -> Path:
    """Write the checkpoint after round `done`, with the `facts` in its header."""
    path = folder / f"round-{done:016d}.npz"
    with replacing(path, binary=True) as file, zipfile.ZipFile(file, "w") as archive:

        def add(name: str, array: Any) -> None:
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)

        for name, total in totals.items():
            add(f"environment/{name}", total)
        for part, state in enumerate(parts):
            for name, (ids, values) in state.items():
                add(f"agents/{name}/{part}/ids", ids)
                if values.dtype == object:
                    add(f"agents/{name}/{part}/lengths", np.array(list(map(len, values)), np.int64))
                    values = np.frombuffer(b"".join(values), np.uint8)
                add(f"agents/{name}/{part}/values", values)
        header = {"format": FORMAT, "round": done, "members": len(archive.namelist()), **facts}
        add("header", np.frombuffer(json.dumps(header).encode(), np.uint8))
    return path


class Checkpoint:
    """An archive whose checksums all hold. Opening a damaged one raises one of `DAMAGE`."""

    def __init__(self, path: Path) -> None:
        self.path, self._archive = path, zipfile.ZipFile(path)
        self.totals: dict[str, Floats] = {}
        self._part = functools.lru_cache(8)(self._read_part)
        try:
            self._places = self._read_contents()
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._archive.close()
        self._part.cache_clear()

    def rows(self, wanted: Mapping[str, Ints]) -> dict[str, NDArray[Any]]:
        """Return for each piece of state the rows with these ids, from the parts that hold them."""
        return {name: self._rows(name, ids) for name, ids in wanted.items() if len(ids)}

    def _rows(self, name: str, ids: Ints) -> NDArray[Any]:
        held, parts, rows = self._places.get(name, np.zeros((3, 0), np.intp))
        found = np.searchsorted(held, ids)
        if found.max() >= len(held) or (held[found] != ids).any():
            raise InputError(f"{self.path} lacks some of the algorithm's state, `{name}`")
        parts, rows, order = parts[found], rows[found], np.argsort(parts[found], kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(parts[order])) + 1)
        values = [self._part(name, int(parts[group[0]]))[rows[group]] for group in groups]
        return np.concatenate(values)[np.argsort(order)]

    def _read_contents(self) -> dict[str, Ints]:
        """Read the header and the totals. Return for each piece the ids in order, and for each id
        its part and its row there."""
        if damaged := self._archive.testzip():
            raise ValueError(f"{damaged} fails its checksum")
        self.header = json.loads(self._read("header").tobytes())
        check_format(self.header, self.path)
        self._members = {name.removesuffix(".npy") for name in self._archive.namelist()}
        if len(self._members) != self.header["members"] + 1:
            raise ValueError("members are missing")
        places = defaultdict(list)
        for member in sorted(self._members):
            match member.split("/"):
                case "environment", name:
                    self.totals[name] = self._read(member)
                case "agents", name, part, "ids":
                    ids = self._read(member)
                    places[name].append([ids, np.full(len(ids), int(part)), np.arange(len(ids))])
        tables = {name: np.hstack(parts) for name, parts in places.items()}
        return {name: table[:, table[0].argsort(kind="stable")] for name, table in tables.items()}

    def _read_part(self, name: str, part: int) -> NDArray[Any]:
        values = self._read(f"agents/{name}/{part}/values")
        if (member := f"agents/{name}/{part}/lengths") not in self._members:
            return values
        lengths = self._read(member)
        rows = np.split(values, np.cumsum(lengths)[:-1])
        return Saved.of_bytes(lengths, [row.tobytes() for row in rows]).values

    def _read(self, member: str) -> NDArray[Any]:
        with self._archive.open(f"{member}.npy") as file:
            return np.lib.format.read_array(file, allow_pickle=False)
