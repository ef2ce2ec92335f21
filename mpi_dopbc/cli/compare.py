"""A grid of runs on the same streams: one CSV, one table, one report.

Options shown with ... take several values, parted by spaces or commas, and the grid is all their
combinations. So does each key of --param and --set, as in k=1,2. Without --algorithm it compares
dopbc, dopbc-rectified and relay; or on a problem of the common form, dogd, yuan2022 and local-ogd.
Under mpirun each run uses every rank that it has an agent for, unless --jobs gives each rank runs
of its own.

In a --config file, a table such as [algorithm.Ours] gives a method a label and options of its own.
Give a study more seeds, values or methods in the same --out or --resume, and only those are run.

examples:
  python -m mpi_dopbc compare --algorithm dopbc relay -T 1000 4000 16000 --seed 0 1 2 --jobs
  python -m mpi_dopbc compare --problem tracking --algorithm dopbc,yi2020,yuan2022
  python -m mpi_dopbc compare --algorithm dopbc --compress none float32 topk
  python -m mpi_dopbc compare --algorithm relay relay-epochs --set gain=32,128 --loss 0 0.1
  mpirun -n 4 python -m mpi_dopbc compare --resume runs/my-grid
  python -m mpi_dopbc compare --resume runs/my-grid --seed 0 1 2 3 4
"""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from typing import Any

from mpi_dopbc.cli import FAILED, STOPPED
from mpi_dopbc.cli.output import results_line, show, users_output
from mpi_dopbc.cli.parser import Parser, given_options
from mpi_dopbc.comm.transport.world import World
from mpi_dopbc.progress import Stopper
from mpi_dopbc.results.report.bands import BAND_HELP, BANDS
from mpi_dopbc.results.report.table import tabulate
from mpi_dopbc.settings import OPTIONS
from mpi_dopbc.studies.comparison import SWEEPABLE
from mpi_dopbc.studies.comparison.launch import run_comparison
from mpi_dopbc.studies.comparison.options import from_file, from_flags
from mpi_dopbc.wording import counted


def configure(parser: Parser) -> None:
    parser.add_config()
    parser.add_argument(
        "--jobs",
        metavar="N",
        nargs="?",
        const="auto",
        help="do N runs at a time, each in one process; without N, or with auto, one for each "
        "core, or under mpirun for each rank",
    )
    parser.add_argument("--band", choices=BANDS, help=f"{BAND_HELP} (default: auto)")
    parser.add_settings(OPTIONS, several=SWEEPABLE)


def execute(arguments: argparse.Namespace, world: World) -> int:
    names = [*OPTIONS, "jobs", "band"]
    options = world.on_root(lambda: given_options(arguments, from_flags, from_file, names))
    with Stopper(options.get("max_seconds")) as stopper, users_output(arguments):
        document, _ = run_comparison(world, options, {}, stopper, conclude=lambda grid: None)
    if document["status"] == "stopped":
        show(arguments, world, document, _stopped_lines)
        return STOPPED
    show(arguments, world, document, _lines)
    return FAILED if document["failed"] else 0


def _stopped_lines(document: dict[str, Any]) -> list[str]:
    if document["folder"] is None:
        return [f"Stopped by {document['reason']} during the set-up. Nothing was saved."]
    progress = f"{document['done']} of {counted(document['runs'], 'run')}"
    return [
        f"Stopped by {document['reason']} after {progress}. To go on:",
        f"  {document['resume']}",
    ]


def _lines(document: dict[str, Any]) -> Iterator[str]:
    groups = document["groups"]
    table = tabulate(document)
    yield f"{document['problem']}, {table.meaning}"
    yield from table.text()
    yield ""
    if any(len(group["horizons"]) > 1 for group in groups):
        yield "slope: of log value in log T, +- deviation over seeds; - if a value is not positive"
    if any(row["regret"] is None for group in groups for row in group["horizons"]):
        yield "no regret: a run has no best fixed action, and compare.csv says why"
    yield from table.left_out
    if warned := document["runs_with_warnings"]:
        yield f"warnings: on {counted(warned, 'run')}, in the note column of compare.csv"
    yield results_line(document["folder"]).strip()
