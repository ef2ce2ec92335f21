"""The note in a run's folder which says that its timings were taken beside other runs."""

from __future__ import annotations

from pathlib import Path

from mpi_dopbc.results.folder import RunFolder


def side_by_side_note(folder: RunFolder) -> Path:
    return folder.path / "side-by-side.txt"


def leave_side_by_side_note(folder: RunFolder) -> None:
    text = "Other runs shared the machine with this one (--jobs), which may have slowed it.\n"
    side_by_side_note(folder).write_text(text, encoding="utf-8")
