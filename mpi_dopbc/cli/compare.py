"""A grid of runs on the same streams: one CSV, one table, one report.

Options shown with ... take several values, parted by spaces or commas, and the grid is all their
combinations. Without --algorithm it compares dopbc, dopbc-rectified and relay. Under mpirun each
run uses every rank that it has an agent for.

examples:
  python -m mpi_dopbc compare --algorithm dopbc relay -T 1000 4000 16000 --seed 0 1 2
  python -m mpi_dopbc compare --problem tracking --algorithm dopbc,yi2020,yuan2022
  python -m mpi_dopbc compare --algorithm dopbc --compress none float32 topk
  mpirun -n 4 python -m mpi_dopbc compare --resume runs/my-grid
"""

from __future__ import annotations

import argparse
import contextlib
import functools
import logging
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from mpi_dopbc.cli import FAILED, STOPPED
from mpi_dopbc.cli.output import columns, results_line, show, users_output
from mpi_dopbc.cli.parser import Parser, given_options
from mpi_dopbc.comparison import AXES
from mpi_dopbc.engine.stopping import Stopper
from mpi_dopbc.errors import NotApplicableError, RoundsError
from mpi_dopbc.runner import execute as runner
from mpi_dopbc.settings import OPTIONS
from mpi_dopbc.transport.world import World
from mpi_dopbc.wording import counted, duration, figure, size

if TYPE_CHECKING:
    from mpi_dopbc.comparison.grid import Grid


def configure(parser: Parser) -> None:
    parser.add_config()
    parser.add_settings(OPTIONS, several=AXES)


def execute(arguments: argparse.Namespace, world: World) -> int:
    logging.getLogger("mpi_dopbc.runner").setLevel(logging.ERROR)  # warnings go in the CSV
    options = world.on_root(lambda: given_options(arguments, several=AXES))
    with Stopper(options.get("max_seconds")) as stopper, users_output(arguments):
        document = _run_grid(world, options, stopper)
    if document["status"] == "stopped":
        show(arguments, world, document, _stopped_lines)
        return STOPPED
    show(arguments, world, document, _lines)
    return FAILED if document["failed"] else 0


def _run_grid(world: World, options: dict[str, Any], stopper: Stopper) -> dict[str, Any]:
    grid: Grid  # on rank 0

    def begin() -> None:
        nonlocal grid
        from mpi_dopbc.comparison.grid import open_grid

        grid = stack.enter_context(open_grid(options, world.size))

    def record(outcome: runner.Summary | NotApplicableError) -> str | None:
        """Return the reason to stop, if there is one."""
        if isinstance(outcome, NotApplicableError):
            grid.record(outcome)
            return None
        if outcome["status"] == "finished":
            grid.record(outcome)
        return stopper.reason()

    with contextlib.ExitStack() as stack:
        world.on_root(begin)
        reason = None
        while task := world.on_root(lambda: grid.next_job()):
            if reason:
                return world.on_root(functools.partial(lambda why: grid.stopped(why), reason))
            try:
                outcome: runner.Summary | NotApplicableError = runner.execute(world, task, stopper)
            except NotApplicableError as error:
                outcome = error
            except RoundsError as error:
                world.on_root(functools.partial(lambda fault: grid.record_failure(fault), error))
                continue
            reason = world.on_root(functools.partial(record, outcome))
        return world.on_root(lambda: grid.finish())


def _stopped_lines(document: dict[str, Any]) -> list[str]:
    progress = f"{document['done']} of {counted(document['runs'], 'run')}"
    return [
        f"Stopped by {document['reason']} after {progress}. To go on:",
        f"  {document['resume']}",
    ]


def _lines(document: dict[str, Any]) -> Iterator[str]:
    groups, names = document["groups"], ("regret", "violation", "net_violation")
    rows = [["", "T", "regret", "violation", "net violation", "bytes", "time"]]
    for group in groups:
        for place, row in enumerate(group["horizons"]):
            figures = [figure(row[name]) for name in names]
            costs = [size(row["bytes"]), duration(row["loop_seconds"])]
            rows.append(["" if place else group["label"], f"{row['rounds']:,}", *figures, *costs])
        if len(group["horizons"]) > 1:
            rows.append(["", "slope", *(_slope(group["slopes"][name]) for name in names), "", ""])
    yield f"{document['problem']}, mean of {counted(groups[0]['seeds'], 'seed')}"
    yield from columns(rows, left=1)
    yield ""
    if any(len(group["horizons"]) > 1 for group in groups):
        yield "slope: of log value in log T, +- deviation over seeds; - if a value is not positive"
    if any(row["regret"] is None for group in groups for row in group["horizons"]):
        yield "regret none: a run has no best fixed action, and compare.csv says why"
    yield from (f"skipped: {reason}" for reason in document["skipped"])
    yield from (f"failed, so left out with its other seeds: {run}" for run in document["failed"])
    if warned := document["runs_with_warnings"]:
        yield f"warnings: on {counted(warned, 'run')}, in the note column of compare.csv"
    yield results_line(document["folder"]).strip()


def _slope(slope: dict[str, float] | None) -> str:
    if slope is None:
        return "-"
    return f"{slope['mean']:.2f}" + (
        "" if slope["spread"] is None else f" +- {slope['spread']:.2f}"
    )
