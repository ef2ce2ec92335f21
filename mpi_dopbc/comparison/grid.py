"""A grid of runs, each in a run folder of its own, so that the grid resumes as they do."""

from __future__ import annotations

import contextlib
import itertools
import logging
import shlex
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mpi_dopbc.algorithms.catalogue import find_method
from mpi_dopbc.checkpoint import provenance, resuming
from mpi_dopbc.comparison import AXES
from mpi_dopbc.comparison.table import COLUMNS, row_of, summarise
from mpi_dopbc.errors import InputError, NotApplicableError, RoundsError, RunError
from mpi_dopbc.files.atomic import plain, write_csv, write_json
from mpi_dopbc.key_values import to_save
from mpi_dopbc.report.attempt import try_report
from mpi_dopbc.results.folder import FORMAT, ComparisonFolder, RunFolder
from mpi_dopbc.runner.execute import Summary
from mpi_dopbc.settings import LASTING_OPTIONS, LAUNCH_OPTIONS, Settings, flag, read_options
from mpi_dopbc.setup.build import default_agents, set_up
from mpi_dopbc.setup.job import Job
from mpi_dopbc.transport.launchers import launcher_words

log = logging.getLogger(__name__)

_ALGORITHMS = ["dopbc", "dopbc-rectified", "relay"]
_SHAPE = {"command": str, "default_agents": int} | dict.fromkeys(
    ("asked", "axes", "fixed", "launch", "files"), dict
)


@contextlib.contextmanager
def open_grid(options: dict[str, Any], ranks: int) -> Iterator[Grid]:
    """Begin a comparison, or go on with the one in `--resume` or, if it is the same, in `--out`."""
    launch = {name: options[name] for name in LAUNCH_OPTIONS if name in options}
    asked = {name: value for name, value in options.items() if name not in launch}
    place = launch.pop("resume", None) or launch.get("out")
    if place and ("resume" in options or ComparisonFolder(Path(place)).grid.exists()):
        folder = ComparisonFolder(Path(place))
        if RunFolder(folder.path).settings.exists():
            raise InputError(f"{place} holds a single run; go on with run --resume")
        folder.refuse_other(launch.get("out"))
        saved = folder.read(folder.grid, _SHAPE)
        if (asked or "resume" not in options) and plain(to_save(asked)) != saved["asked"]:
            raise InputError(
                f"{place} holds a different comparison. Go on with it by --resume alone, "
                "or choose another --out"
            )
        resuming.check_files(saved["files"])
        with folder:
            yield Grid(folder, saved, launch, ranks)
        return
    ComparisonFolder.refuse_used(place)
    lasting = {name: launch[name] for name in LASTING_OPTIONS if name in launch}
    saved = _describe(asked, ranks) | {"launch": lasting}
    with ComparisonFolder.create(place, "compare") as folder:
        with folder.before_the_first_round():
            write_json(folder.grid, saved)
        yield Grid(folder, plain(saved), launch, ranks)


def _describe(asked: dict[str, Any], ranks: int) -> dict[str, Any]:
    """Return `grid.json`, after setting up each network once so that bad input shows now."""
    axes: dict[str, list[Any]] = {"algorithm": _ALGORITHMS, "topology": [Settings.topology]}
    axes |= {name: asked[name] for name in AXES if name in asked}
    fixed = {name: value for name, value in asked.items() if name not in AXES}
    words = [Settings(**fixed).flags()] + [
        shlex.join([flag(name), *("none" if value is None else str(value) for value in values)])
        for name, values in axes.items()
    ]
    for name in axes["algorithm"]:
        find_method(name)

    files: dict[str, str] = {}
    resolved = {}
    for topology, agents in itertools.product(axes["topology"], axes.get("agents", [None])):
        rounds = max(axes["rounds"]) if "rounds" in axes else None
        settings = Settings(**fixed, topology=topology, agents=agents, rounds=rounds)
        setup = set_up(settings, Job({}, default_agents=default_agents(ranks)), ranks)
        files |= {str(path): provenance.digest(path) for path in setup.inputs.values()}
        resolved[topology] = setup.plan.settings.topology
    axes["topology"] = list(resolved.values())
    fixed |= {name: getattr(setup.plan.settings, name) for name in setup.inputs.keys() - AXES}
    return {
        "format": FORMAT,
        "command": " ".join([launcher_words(ranks), "compare", *filter(None, words)]),
        "asked": to_save(asked),
        "axes": {name: axes[name] for name in AXES if name in axes},
        "fixed": to_save(fixed),
        "default_agents": default_agents(ranks),
        "files": files,
    }


class Grid:
    """Rank 0's record of a comparison: which run is next, and what those before it gave."""

    def __init__(
        self, folder: ComparisonFolder, saved: dict[str, Any], launch: dict[str, Any], ranks: int
    ):
        self._folder, self._saved, self._ranks = folder, saved, ranks
        self._launch = read_options(saved["launch"]) | launch
        values = itertools.product(*saved["axes"].values())
        self._cells = [dict(zip(saved["axes"], cell, strict=True)) for cell in values]
        self._rows: list[dict[str, Any]] = []

    def next_job(self) -> Job | None:
        """Return the next run that is not finished, or None."""
        while len(self._rows) < len(self._cells):
            folder, cell = self._current()
            if folder.finished:
                self._rows.append(row_of(cell, folder.read(folder.summary), folder.path.name))
                continue
            if folder.failure.exists():
                cause = folder.failure.read_text(encoding="utf-8", errors="replace").strip()
                log.warning("run %s failed, and is left out: %s", folder.path.name, cause)
                self._rows.append(row_of(cell, RunError(cause), folder.path.name))
                continue
            shown = ", ".join(f"{name} {cell[name]}" for name in self._varying())
            log.info(
                "run %d of %d: %s", len(self._rows) + 1, len(self._cells), shown or "the only one"
            )
            options = self._launch | {"out": str(folder.path), "report": False}
            if folder.settings.exists():
                options["resume"] = str(folder.path)
            else:
                options |= read_options(self._saved["fixed"] | cell)
            return Job(options, {}, self._saved["default_agents"])
        return None

    def record_failure(self, error: RoundsError) -> None:
        """Note the fault in the run's folder, where `next_job` finds it, now and on resuming."""
        with self._writing():
            self._current()[0].failure.write_text(f"{error}\n", encoding="utf-8")

    def record(self, outcome: Summary | NotApplicableError) -> None:
        folder, cell = self._current()
        self._rows.append(row_of(cell, outcome, folder.path.name))
        with self._writing():
            write_csv(self._folder.table, COLUMNS, self._rows)

    def finish(self) -> dict[str, Any]:
        skipped = list(dict.fromkeys(row["note"] for row in self._with_status("skipped")))
        failed = [f"{row['run']}: {row['note']}" for row in self._with_status("failed")]
        with self._writing():
            write_csv(self._folder.table, COLUMNS, self._rows)
        if not (groups := summarise(self._rows, self._varying())):
            if failed:
                raise RunError(f"nothing is left to compare; {failed[0]}")
            raise InputError(skipped[0])
        document = self._heading("finished") | {
            "command": self._saved["command"],
            "problem": Path(self._saved["fixed"].get("problem", Settings.problem)).name,
            "groups": groups,
            "skipped": skipped,
            "failed": failed,
            "runs_with_warnings": sum(bool(row["note"]) for row in self._with_status("finished")),
        }
        with self._writing():
            write_json(self._folder.summary, document)
        if self._launch.get("report", True):
            try_report(self._folder.path)
        return document

    def stopped(self, reason: str) -> dict[str, Any]:
        progress = {"reason": reason, "done": len(self._rows), "runs": len(self._cells)}
        return self._heading("stopped") | progress | {"resume": self._resume()}

    def _current(self) -> tuple[RunFolder, dict[str, Any]]:
        cell = self._cells[len(self._rows)]
        return RunFolder(self._folder.runs / f"{len(self._rows) + 1:04d}-{cell['algorithm']}"), cell

    def _with_status(self, status: str) -> list[dict[str, Any]]:
        return [row for row in self._rows if row["status"] == status]

    def _varying(self) -> list[str]:
        return [name for name, values in self._saved["axes"].items() if len(values) > 1]

    def _heading(self, status: str) -> dict[str, Any]:
        return {"format": FORMAT, "status": status, "folder": str(self._folder.path)}

    def _resume(self) -> str:
        launcher = launcher_words(self._ranks)
        return f"{launcher} compare --resume {shlex.quote(str(self._folder.path))}"

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise RunError(
                f"cannot write in {self._folder.path}: {error.strerror or error}. "
                f"The finished runs are kept; go on with: {self._resume()}"
            ) from error
