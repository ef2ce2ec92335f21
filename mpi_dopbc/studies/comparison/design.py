"""The cells of a comparison, and for each its folder and its job."""

from __future__ import annotations

import dataclasses
import itertools
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from mpi_dopbc.results.folder import RunFolder
from mpi_dopbc.runner.job import Job, job_of
from mpi_dopbc.settings import MAPPINGS, read_options
from mpi_dopbc.studies.comparison.options import Objects
from mpi_dopbc.validators import read_pairs

Cell = dict[str, Any]  # every option that was given, with one value each

OWNERS = {"param": "problem", "set": "algorithm"}  # the option to which their keys belong


def cells_of(
    fixed: Mapping[str, Any], axes: Mapping[str, list[Any]], takers: Mapping[str, list[str]]
) -> list[Cell]:
    """Return the cells in the order of their runs.

    `takers` lists, for a key that some algorithms or problems do not take, those that do. The
    others go without it, and are not run again for each of its values.
    """
    cells, seen = [], set()
    for values in itertools.product(*axes.values()):
        cell = {**fixed, **dict(zip(axes, values, strict=True))}
        for key, owners in takers.items():
            if cell[owner_of(key)] not in owners:
                del cell[key]
        if not takers or repr(cell) not in seen:
            cells.append(cell)
            seen.add(repr(cell))
    return cells


def owner_of(key: str) -> str:
    """Return "problem" for `param.k`, and "algorithm" for `set.k`."""
    return OWNERS[key.partition(".")[0]]


def nested(cell: Mapping[str, Any]) -> dict[str, Any]:
    """Return options as a run takes them, with `param.k` as the key `k` of `param`."""
    options: dict[str, Any] = {}
    for name, value in cell.items():
        option, dot, key = name.partition(".")
        options[option] = options.get(option, {}) | {key: value} if dot else value
    return options


def cell_job(cell: Cell, objects: Objects, default_agents: int) -> Job:
    """Return the job of a cell's run, with the objects from Python in place of their names."""
    found = {
        name: objects.get(name, {}).get(value, value) if isinstance(value, str) else value
        for name, value in cell.items()
    }
    return dataclasses.replace(job_of(nested(found)), default_agents=default_agents)


@dataclass(frozen=True)
class Design:
    """All that a process needs in order to do any run of a comparison."""

    saved: Mapping[str, Any]  # grid.json
    objects: Objects
    launch: Mapping[str, Any]  # this launch's options
    runs: Path  # the folder of the runs' folders

    @cached_property
    def cells(self) -> list[Cell]:
        fixed: Cell = {}
        for name, value in read_options(self.saved["fixed"]).items():
            keyed = name in MAPPINGS
            fixed |= {f"{name}.{key}": value[key] for key in value} if keyed else {name: value}
        axes = read_pairs(self.saved["axes"])
        return cells_of(fixed, axes, self.saved.get("takers", {}))

    @property
    def varying(self) -> list[str]:
        return [name for name, values in self.saved["axes"].items() if len(values) > 1]

    def folder(self, index: int) -> RunFolder:
        name = self.cells[index]["algorithm"].rpartition(":")[2]  # of a user's, the class
        safe = re.sub(r"[^A-Za-z0-9_-]", "_", name)[:60]
        return RunFolder(self.runs / f"{index + 1:04d}-{safe}")

    def job(self, index: int) -> Job:
        """Return the job that begins this cell's run, or goes on with it."""
        folder = self.folder(index)
        job = cell_job(self.cells[index], self.objects, self.saved["default_agents"])
        own = {"resume": str(folder.path)} if folder.settings.exists() else job.options
        options = {**self.launch, **own, "out": str(folder.path), "report": False}
        return dataclasses.replace(job, options=options)

    def announcement(self, index: int) -> str:
        cell = self.cells[index]
        shown = ", ".join(f"{name} {cell[name]}" for name in self.varying if name in cell)
        return f"run {index + 1} of {len(self.cells)}: {shown or 'the only one'}"
