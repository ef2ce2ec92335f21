"""The results of a scaling study: its folder, its rows of numbers, and their text for a table."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi_dopbc.errors import InputError
from mpi_dopbc.results.folder import Folder
from mpi_dopbc.wording import duration

Row = dict[str, Any]

KINDS = ("strong", "weak")
SHARES = ("compute", "neighbours", "environment")
_NUMBER = int | float
COLUMNS = {
    "scaling": str,
    **dict.fromkeys(("ranks", "hosts", "agents", "dimension", "timings"), int),
    **dict.fromkeys(("round_seconds", "round_seconds_min", "round_seconds_max"), _NUMBER),
    **dict.fromkeys(("efficiency", *(f"{name}_share" for name in SHARES)), _NUMBER),
    **dict.fromkeys(("relative_load", "mpi_bytes", "ranks_per_core"), _NUMBER),
    "oversubscribed": int,
}
HEADINGS = ("ranks", "hosts", "N", "d", "a round", "spread", "efficiency", *SHARES)
_SAME_LOAD = 1.15  # a ratio within which rounding N and d to whole numbers explains a difference


class ScalingFolder(Folder):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.table = path / "scaling.csv"
        self.summary = path / "scaling.json"

    @classmethod
    def refuse_used(cls, out: str | None) -> None:
        try:
            super().refuse_used(out)
        except InputError as error:  # timings of two jobs do not compare, so none is resumed
            raise InputError(str(error).removesuffix(", or go on with --resume")) from error


@dataclass(frozen=True)
class Timing:
    """One run on some number of ranks."""

    hosts: int
    ranks_per_core: float
    dimension: int
    mpi_bytes: float  # between neighbours, in a round
    round_seconds: float
    compute_share: float
    neighbours_share: float
    environment_share: float


def make_rows(kind: str, points: Sequence[tuple[int, int, Sequence[Timing]]]) -> list[Row]:
    """Return a row for each number of ranks, with its agents and its timings, fewest ranks first.

    A row has the figures of its median timing. Its efficiency and its load, which is the numbers
    in one rank's beliefs, are relative to the first row.
    """
    rows: list[Row] = []
    for ranks, agents, timings in points:
        ordered = sorted(timings, key=lambda timing: timing.round_seconds)
        row = dataclasses.asdict(ordered[(len(ordered) - 1) // 2])
        row |= {"scaling": kind, "ranks": ranks, "agents": agents, "timings": len(ordered)}
        first = rows[0] if rows else row
        ideal = first["round_seconds"] * (first["ranks"] / ranks if kind == "strong" else 1)
        row |= {
            "round_seconds_min": ordered[0].round_seconds,
            "round_seconds_max": ordered[-1].round_seconds,
            "efficiency": ideal / row["round_seconds"],
            "relative_load": _load(row) / _load(first),
            "oversubscribed": int(row["ranks_per_core"] > 1),
        }
        rows.append({name: row[name] for name in COLUMNS})
    return rows


def by_kind(rows: Sequence[Row]) -> dict[str, list[Row]]:
    series = {kind: [row for row in rows if row["scaling"] == kind] for kind in KINDS}
    return {kind: some for kind, some in series.items() if some}


def cells(row: Row) -> list[str]:
    """Return a row's text for each of the `HEADINGS`."""
    spread = (row["round_seconds_max"] - row["round_seconds_min"]) / row["round_seconds"]
    return [
        f"{'* ' * row['oversubscribed']}{row['ranks']:,}",
        *(f"{row[name]:,}" for name in ("hosts", "agents", "dimension")),
        duration(row["round_seconds"]),
        f"{spread:.0%}" if row["timings"] > 1 else "-",
        f"{row['efficiency']:.0%}",
        *(f"{row[f'{name}_share']:.0%}" for name in SHARES),
    ]


def caveats(document: Mapping[str, Any]) -> list[str]:
    """Return what a reader must know before trusting the table."""
    found, rows = [], document["rows"]
    if document["status"] == "stopped":
        found.append(f"The study was stopped by {document['reason']}, so timings are missing.")
    if crowded := [row["ranks_per_core"] for row in rows if row["oversubscribed"]]:
        found.append(
            f"A row marked * is oversubscribed, with up to {max(crowded):.3g} ranks a core. Its "
            "ranks wait for a core, so it says nothing about how the run scales."
        )
    loads = [row["relative_load"] for row in rows if row["scaling"] == "weak"]
    if loads and max(loads) > _SAME_LOAD * min(loads):
        found.append(
            "Weak scaling could not hold a rank's work fixed: on the most ranks its beliefs hold "
            f"{loads[-1]:.3g} times as many numbers as on the fewest. The efficiency includes that."
        )
    return found + document["notes"]


def _load(row: Row) -> float:
    return row["agents"] * row["dimension"] / row["ranks"]
