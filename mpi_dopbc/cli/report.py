"""Write report.html again from the files of a run, a comparison, `scale` or `bench`.

examples:
  python -m mpi_dopbc report runs/my-run
  python -m mpi_dopbc report runs/my-grid --figures pdf --band std
"""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

from mpi_dopbc.cli.output import show
from mpi_dopbc.cli.parser import Parser
from mpi_dopbc.comm.transport.world import World
from mpi_dopbc.results.report.bands import BAND_HELP, BANDS


def configure(parser: Parser) -> None:
    parser.usage = "%(prog)s DIR [options]"
    parser.add_argument("folder", metavar="DIR", type=Path, help="the folder of those files")
    parser.add_argument(
        "--figures",
        choices=("pdf", "svg", "png"),
        help="also save each figure in DIR/figures/, at a size fit for a paper",
    )
    parser.add_argument("--band", choices=BANDS, help=f"{BAND_HELP} (default: the comparison's)")


def execute(arguments: argparse.Namespace, world: World) -> int:
    show(arguments, world, world.on_root(lambda: _write(arguments)), _lines)
    return 0


def _write(arguments: argparse.Namespace) -> dict[str, Any]:
    from mpi_dopbc.results.report.write import write_report

    report, *figures = map(str, write_report(arguments.folder, arguments.figures, arguments.band))
    return {"report": report, "figures": figures}


def _lines(written: dict[str, Any]) -> list[str]:
    return [written["report"], *written["figures"]]
