"""The cells of a comparison, each with its folder and its job.

They follow from `grid.json`, which describes the checked options. A resumed comparison must match
that description.
"""

from __future__ import annotations

import dataclasses
import itertools
import re
import shlex
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from mpi_dopbc.algorithms.catalogue import ALGORITHMS, find_method, usual_methods
from mpi_dopbc.comm.transport.launchers import launcher_words
from mpi_dopbc.errors import InputError, NotApplicableError, unknown
from mpi_dopbc.files.digests import digest_of
from mpi_dopbc.files.text import held_warnings
from mpi_dopbc.files.user_classes import helpers_of, locate, names_a_class
from mpi_dopbc.files.writing import plain
from mpi_dopbc.problems.catalogue import problem_keys
from mpi_dopbc.progress import Progress
from mpi_dopbc.results.folder import FORMAT, RunFolder
from mpi_dopbc.runner import provenance
from mpi_dopbc.runner.job import Job, job_of
from mpi_dopbc.runner.provenance import check_files
from mpi_dopbc.runner.setup import Setup, default_agents, load_instance, set_up
from mpi_dopbc.settings import CODE_OPTIONS, MAPPINGS, OPTIONS, Settings, flag, read_options
from mpi_dopbc.studies.comparison import AXES, SWEEPABLE
from mpi_dopbc.studies.comparison.options import GridOptions, Objects
from mpi_dopbc.validators import as_typed, read_pairs, to_save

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


def describe(options: GridOptions, objects: Objects, ranks: int) -> dict[str, Any]:
    """Return `grid.json`, after setting up some of the runs so that bad input shows now."""
    fixed, given = _split(options)
    axes = {"algorithm": [], "topology": ["ring"]} | given
    axes["algorithm"] = axes["algorithm"] or _usual_methods(fixed, axes, objects, ranks)
    command = None if objects else _command(fixed, axes, ranks)
    axes = {name: axes[name] for name in sorted(axes, key=_axis_order)}
    takers = _takers({name: [value] for name, value in fixed.items()} | axes, objects)

    files: dict[str, str] = {}
    places: dict[str, dict[str, str]] = {}  # by option, each file's name from any folder
    progress = Progress("checking the options: set-up")
    for done, cell in enumerate(_representatives(cells_of(fixed, axes, takers))):
        progress.update(done)
        setup = _check_cell(cell | {"rounds": max(axes.get("rounds", [None]))}, objects, ranks)
        for name, path in setup.inputs.items():
            for file in [path, *(helpers_of(path) if name in CODE_OPTIONS else ())]:
                files[str(file)] = files.get(str(file)) or provenance.digest(file)
            if cell[name] not in objects.get(name, {}):
                places.setdefault(name, {})[cell[name]] = getattr(setup.plan.settings, name)

    def placed(name: str, values: list[Any]) -> list[Any]:
        return [places[name].get(one, one) for one in values] if name in places else values

    return {
        "format": FORMAT,
        "command": command,
        "asked": _asked(options),
        "axes": to_save({name: placed(name, values) for name, values in axes.items()}),
        "fixed": to_save(nested({name: placed(name, [one])[0] for name, one in fixed.items()})),
        "takers": {key: placed(owner_of(key), owners) for key, owners in takers.items()},
        "default_agents": default_agents(ranks),
        "files": files,
        "objects": _digests(objects),
    }


def _usual_methods(
    fixed: Mapping[str, Any], axes: Mapping[str, list[Any]], objects: Objects, ranks: int
) -> list[str]:
    """Return the usual methods for the forms of the study's problems."""
    given = {name: [value] for name, value in fixed.items()} | dict(axes)
    values = {
        name: given[name] for name in given if name.partition(".")[0] not in ("algorithm", "set")
    }
    cells = [
        cell | {"algorithm": "dopbc"} for cell in cells_of({}, values, _takers(values, objects))
    ]
    jobs = (cell_job(cell, objects, default_agents(ranks)) for cell in _representatives(cells))
    with held_warnings():
        models = [load_instance(Settings(**job.options), job, ranks).model for job in jobs]
    return list(dict.fromkeys(name for model in models for name in usual_methods(model)))


def check_same(
    saved: Mapping[str, Any], options: GridOptions | None, objects: Objects, at: str
) -> None:
    """Refuse to go on with another comparison, or with changed files. No user's file is run.

    `options` is None if only `--resume` was given.
    """
    if saved.get("objects") and not objects:
        raise InputError(
            f"this comparison was given its {' and '.join(saved['objects'])} from Python; "
            "resume it with mpi_dopbc.compare(..., resume=DIR) and the same arguments"
        )
    if options is not None and _asked(options) != saved["asked"]:
        how = "the same arguments" if saved.get("objects") else "--resume alone"
        raise InputError(
            f"{at} holds a different comparison. Go on with it by {how}, or choose another --out"
        )
    for option, digests in _digests(objects).items():
        for name, digest in digests.items():
            if digest != saved.get("objects", {}).get(option, {}).get(name):
                raise InputError(
                    f"the {option} {name} has changed since the comparison in {at} began; "
                    "choose another `out`"
                )
    check_files(saved["files"])
    for option in CODE_OPTIONS:  # from another folder, a module's name may find another file
        for spec in saved["axes"].get(option, [saved["fixed"].get(option, "")]):
            path = locate(spec) if names_a_class(spec) else None
            if path and path.exists() and provenance.digest(path) not in saved["files"].values():
                raise InputError(
                    f"{spec} is now the code in {path}, which is not what the comparison began with"
                )


def _split(options: GridOptions) -> tuple[dict[str, Any], dict[str, list[Any]]]:
    """Return the options with one value, and the axes. Those of `AXES` are axes in any case."""
    fixed, axes = {}, {}
    for name, value in options.items():
        if name.partition(".")[0] not in SWEEPABLE:
            fixed[name] = value
        elif name in AXES or len(value) > 1:
            axes[name] = value
        elif value[0] is not None or "." in name:
            fixed[name] = value[0]
    return fixed, axes


def _asked(options: GridOptions) -> dict[str, Any]:
    fixed, axes = _split(options)
    return plain(to_save(nested(fixed) | axes))


def _digests(objects: Objects) -> dict[str, dict[str, str]]:
    return {
        option: {name: digest_of(item) for name, item in named.items()}
        for option, named in objects.items()
    }


def _axis_order(name: str) -> tuple[int, int]:
    """Order the axes from the slowest to the fastest. An algorithm's keys come before T."""
    option = name.partition(".")[0]
    if option == "set":
        return AXES.index("rounds"), -1
    return (AXES.index(name), 0) if name in AXES else (-1, SWEEPABLE.index(option))


def _command(fixed: Mapping[str, Any], axes: Mapping[str, list[Any]], ranks: int) -> str:
    words = []
    for name, values in axes.items():
        option, dot, key = name.partition(".")
        spelled = ["none" if value is None else str(value) for value in values]
        words += [flag(option), *([f"{key}={as_typed(one)}" for one in values] if dot else spelled)]
    parts = launcher_words(ranks), "compare", Settings(**nested(fixed)).flags(), shlex.join(words)
    return " ".join(filter(None, parts))


def _takers(values: Mapping[str, list[Any]], objects: Objects) -> dict[str, list[str]]:
    """Return the problems or algorithms that take each key, unless all do. At least one must."""
    takers = {}
    for option, owner in OWNERS.items():
        names = values.get(owner, [OPTIONS[owner].default])
        keys = [name.partition(".")[2] for name in values if name.startswith(f"{option}.")]
        if owner == "problem" and not keys:
            continue
        find = problem_keys if owner == "problem" else lambda given: find_method(given).keys
        taken = {name: find(objects.get(owner, {}).get(name, name)) for name in names}
        for key in keys if len(names) > 1 else ():  # a single one refuses a key itself
            willing = [name for name, own in taken.items() if own is None or key in own]
            if not willing:
                known = dict.fromkeys(one for own in taken.values() for one in own or ())
                cause = unknown(f"{flag(option)} key", key, known)
                raise InputError(f"no {owner} of this comparison takes it: {cause}")
            if willing != names:
                takers[f"{option}.{key}"] = willing
    return takers


def _representatives(cells: list[Cell]) -> Iterator[Cell]:
    """Yield a few cells that have between them every network, problem, file and parameter."""
    seen: set[str] = set()
    for cell in cells:
        traits = [(name, value) for name, value in cell.items() if name not in AXES]
        traits += [(cell["topology"], cell.get("agents"))]
        traits += [("algorithm", cell["algorithm"])] * (cell["algorithm"] not in ALGORITHMS)
        if new := set(map(repr, traits)) - seen:
            seen |= new
            yield cell


def _check_cell(cell: Cell, objects: Objects, ranks: int) -> Setup:
    """Set the run up. If it will be skipped, set up its network and problem all the same."""

    def set_up_cell(chosen: Cell) -> Setup:
        job = cell_job(chosen, objects, default_agents(ranks))
        return set_up(Settings(**job.options), job, ranks, choose_method="algorithm" not in chosen)

    try:
        return set_up_cell(cell)
    except NotApplicableError:
        groups = {name: OPTIONS[name.partition(".")[0]].metadata["group"] for name in cell}
        is_users = cell["algorithm"] not in ALGORITHMS
        kept = [name for name in cell if is_users and name.startswith(("algorithm", "set."))]
        return set_up_cell(
            {name: cell[name] for name in cell if groups[name] != "algorithm" or name in kept}
        )
