"""Checkpoints: one .npz a save, written a rank at a time and readable on any number of ranks.

`docs/run-folder.md` describes the format. No member is pickled.
"""

from __future__ import annotations

import json
import zipfile
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mpi_dopbc.arrays import Floats, Ints, State
from mpi_dopbc.files.atomic import replacing, to_json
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
    states: Iterable[State],
    facts: Callable[[], dict[str, Any]],
) -> Path:
    """Write the checkpoint after round `done`. `facts` is called once `states` is used up."""
    path = folder / f"round-{done:016d}.npz"
    with replacing(path, binary=True) as file, zipfile.ZipFile(file, "w") as archive:

        def add(name: str, array: Any) -> None:
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)

        for name, total in totals.items():
            add(f"environment/{name}", total)
        for part, state in enumerate(states):
            for name, rows in state.items():
                add(f"agents/{name}/{part}/ids", rows.ids)
                add(f"agents/{name}/{part}/values", rows.values)
        header = {"format": FORMAT, "round": done, "members": len(archive.namelist()), **facts()}
        add("header", np.frombuffer(to_json(header).encode(), np.uint8))
    return path


class Checkpoint:
    """An archive whose checksums all hold. Opening a damaged one raises one of `DAMAGE`."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with zipfile.ZipFile(path) as archive:
            if damaged := archive.testzip():
                raise ValueError(f"{damaged} fails its checksum")
        with np.load(path, allow_pickle=False) as archive:
            self.header = json.loads(archive["header"].tobytes())
            check_format(self.header, path)
            if len(archive.files) != self.header["members"] + 1:
                raise ValueError("members are missing")
            self.totals: dict[str, Floats] = {}
            self._ids: dict[str, dict[str, Ints]] = defaultdict(dict)
            for member in archive.files:
                match member.split("/"):
                    case "environment", name:
                        self.totals[name] = archive[member]
                    case "agents", name, part, "ids":
                        self._ids[name][part] = archive[member]

    def rows(self, wanted: Mapping[str, Ints]) -> dict[str, Floats]:
        """Return for each piece of state the rows with these ids, from the parts that hold them."""
        found: dict[str, Floats] = {}
        with np.load(self.path, allow_pickle=False) as archive:
            for name, ids in wanted.items():
                places, rows = [], []
                missing = np.arange(len(ids))
                for part, held in self._ids[name].items():
                    _, here, there = np.intersect1d(ids[missing], held, return_indices=True)
                    if len(here):
                        places.append(missing[here])
                        rows.append(archive[f"agents/{name}/{part}/values"][there])
                        missing = np.delete(missing, here)
                order = np.argsort(np.concatenate(places)) if places else missing
                found[name] = np.concatenate(rows)[order] if rows else np.empty(0)
        return found
