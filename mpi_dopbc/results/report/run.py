"""What the report needs of a run's folder."""

from __future__ import annotations

from dataclasses import dataclass

from mpi_dopbc.arrays import Floats
from mpi_dopbc.results.folder import RunFolder
from mpi_dopbc.results.measurements import PHASES
from mpi_dopbc.results.report.curves import read_series
from mpi_dopbc.results.report.graph import Graph, read_graph
from mpi_dopbc.results.report.reading import Number, Record, blaming, read_rows
from mpi_dopbc.results.side_by_side import side_by_side_note

_SUMMARY = {
    **dict.fromkeys(("algorithm", "problem", "hindsight_status", "hindsight_solver"), str),
    **dict.fromkeys(("agents", "ranks", "rounds", "dimension", "constraints", "window"), int),
    **dict.fromkeys(("regret", "hindsight_cost"), (Number, None)),
    "violation": [Number],
    "net_violation": [Number],
    "warnings": [str],
    "notes": [str],
    "cost": Number,
    "step": {"rule": str, **dict.fromkeys(("scale", "dual_scale", "dual_max"), (Number, None))},
    "topology": {
        "name": str,
        "weights": str,
        "edges": int,
        "diameter": (int, None),
        "sigma": Number,
        "assumption_2": [str],
    },
    "communication": dict.fromkeys(
        ("messages", "bytes", "mpi_bytes", "host_bytes", "environment_bytes"), int
    ),
    "timing": {
        **dict.fromkeys(("loop_seconds", "communication_share", "ranks_per_core"), Number),
        "oversubscribed": bool,
        "launches": int,
        "virtual_seconds": (Number, None),
    },
}
_SETTINGS = {"command": (str, None), "objects": [str], "settings": dict, "versions": dict}
_RANKS = {
    **dict.fromkeys(("rank", "agents", "mpi_bytes", "timed_rounds"), int),
    **dict.fromkeys((f"{phase}_seconds" for phase in PHASES), float),
    "waiting_p99": float,
    "host": str,
}


@dataclass(frozen=True)
class Run:
    summary: Record
    provenance: Record  # settings.json
    series: dict[str, Floats]
    ranks: list[Record]  # with the mean seconds a round under each phase's name
    network: Graph
    side_by_side: bool  # whether other runs shared the machine while it was timed


def read_run(folder: RunFolder) -> Run:
    summary = folder.read(folder.summary, _SUMMARY)
    return Run(
        summary,
        folder.read(folder.settings, _SETTINGS),
        read_series(folder, summary["rounds"]),
        _read_ranks(folder, summary["ranks"]),
        read_graph(folder, summary["topology"]),
        side_by_side_note(folder).exists(),
    )


def _read_ranks(folder: RunFolder, count: int) -> list[Record]:
    rows = list(read_rows(folder.ranks, _RANKS))
    with blaming(folder.ranks):
        if len(rows) != count:
            raise ValueError(f"it has {len(rows)} of {count} ranks")
    return [
        row | {phase: row[f"{phase}_seconds"] / max(1, row["timed_rounds"]) for phase in PHASES}
        for row in rows
    ]
