"""Standard output: one JSON document, or a few lines for people. Only rank 0 prints."""

from __future__ import annotations

import argparse
import contextlib
import sys
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

from mpi_dopbc.comm.transport.world import World
from mpi_dopbc.files.writing import to_json


def show(
    arguments: argparse.Namespace,
    world: World,
    document: Any,
    lines: Callable[[Any], Iterable[str]],
) -> None:
    """Print the document on rank 0: as JSON under --json, and else as its `lines`."""
    if world.rank == 0:
        text = to_json(document) if arguments.json else "\n".join(lines(document)) + "\n"
        encoding = sys.stdout.encoding or "utf-8"
        sys.stdout.write(text.encode(encoding, "replace").decode(encoding))
        sys.stdout.flush()


def users_output(arguments: argparse.Namespace) -> contextlib.AbstractContextManager[object]:
    """Under --json, send what a user's code prints to standard error."""
    return contextlib.redirect_stdout(sys.stderr if arguments.json else sys.stdout)


def labelled(label: str, text: object) -> str:
    return f"  {label:<16}{text}"


def results_line(folder: str) -> str:
    report = Path(folder, "report.html")
    return labelled("results", report if report.exists() else folder)


def columns(rows: Sequence[Sequence[object]], left: int = 0) -> list[str]:
    """Return a table's lines, with the first `left` columns flush left and the others right."""
    widths = [max(len(str(cell)) for cell in column) for column in zip(*rows, strict=True)]
    aligns = "<" * left + ">" * len(widths)
    return [
        "  ".join(
            f"{cell!s:{a}{w}}" for cell, a, w in zip(row, aligns, widths, strict=False)
        ).rstrip()
        for row in rows
    ]
