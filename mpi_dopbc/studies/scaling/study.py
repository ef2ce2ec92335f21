"""Conduct a scaling study: time every point in turn, several times over, and write the results."""

from __future__ import annotations

import contextlib
import functools
import logging
from pathlib import Path
from typing import Any

from mpi_dopbc.comm.transport.world import World
from mpi_dopbc.errors import InputError, RunError
from mpi_dopbc.files.atomic import plain, write_csv, write_json
from mpi_dopbc.results.folder import FORMAT
from mpi_dopbc.results.report.attempt import try_report
from mpi_dopbc.results.scaling import COLUMNS, ScalingFolder, Timing, make_rows
from mpi_dopbc.runner.stopping import Stopper
from mpi_dopbc.studies.scaling.design import Design, Point, Request, design
from mpi_dopbc.studies.scaling.timing import time_point
from mpi_dopbc.wording import counted, duration

log = logging.getLogger(__name__)


def conduct(world: World, request: Request, stopper: Stopper) -> dict[str, Any]:
    """Return on every rank what `scaling.json` holds.

    Each pass times all the points, so that a slow spell of the machine cannot fall on one alone,
    and the files are written after every timing, so that a job that is killed loses only one.
    """
    world.stall_seconds = request.settings.stall_seconds
    with contextlib.ExitStack() as stack:
        results = _Results(world, request, world.on_root(lambda: design(request, world.size)))
        world.on_root(lambda: results.open(stack))
        stopped_by = None
        for point in results.design.points * request.repeats:
            if point in results.refused:
                continue
            try:
                timing = time_point(world, point, request.settings, stopper)
            except InputError as error:  # such as a graph that has only one size
                results.refused[point] = str(error)
                continue
            if timing is None:
                stopped_by = world.on_root(stopper.reason)
                break
            results.timings[point].append(timing)
            world.on_root(functools.partial(results.note, point))
        return world.on_root(lambda: results.finish(stopped_by))


class _Results:
    """Every rank keeps the timings and the refusals. Only rank 0 calls the methods."""

    def __init__(self, world: World, request: Request, design: Design) -> None:
        self._request, self._library, self.design = request, world.library, design
        self.timings: dict[Point, list[Timing]] = {point: [] for point in design.points}
        self.refused: dict[Point, str] = {}

    def open(self, stack: contextlib.ExitStack) -> None:
        self._folder = stack.enter_context(
            ScalingFolder.create(self._request.settings.out, "scale")
        )

    def note(self, point: Point) -> None:
        timings = self.timings[point]
        log.info(
            "pass %d of %d: %s on %s, %s a round",
            len(timings),
            self._request.repeats,
            counted(point.agents, "agent"),
            counted(point.ranks, "rank"),
            duration(timings[-1].round_seconds),
        )
        self._write("the end of the job")

    def finish(self, stopped_by: str | None) -> dict[str, Any]:
        document = self._write(stopped_by)
        if self._request.settings.report:
            try_report(self._folder.path)
        return document

    def _write(self, stopped_by: str | None) -> dict[str, Any]:
        settings, folder = self._request.settings, self._folder
        rows, notes = [], list(self.design.notes)
        for kind, points in self.design.series.items():
            timed = [(one.ranks, one.agents, self.timings[one]) for one in points]
            refused = [point for point in points if point in self.refused]
            if kind == "weak" and refused and refused == points[:-1]:
                notes.append(
                    "There is no weak scaling, since the run cannot be had with fewer agents: "
                    f"{self.refused[refused[-1]]}."
                )
                continue
            rows += make_rows(kind, [one for one in timed if one[-1]])
            notes += [
                f"{kind.capitalize()} scaling leaves out {counted(point.ranks, 'rank')}: "
                f"{self.refused[point]}."
                for point in refused
            ]
        document = {
            "format": FORMAT,
            "status": "stopped" if stopped_by else "finished",
            "reason": stopped_by,
            "algorithm": Path(settings.algorithm).name,
            "problem": Path(settings.problem).name,
            **self.design.facts,
            "options": settings.flags(),
            "repeats": self._request.repeats,
            "library": self._library,
            "rows": rows,
            "notes": notes,
            "folder": str(folder.path),
        }
        try:
            write_csv(folder.table, list(COLUMNS), rows)
            write_json(folder.summary, document)
        except OSError as error:
            raise RunError(f"cannot write in {folder.path}: {error.strerror or error}") from error
        return plain(document)
