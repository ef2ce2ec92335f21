"""What the report needs of a run's folder."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mpi_dopbc.arrays import Floats, Ints
from mpi_dopbc.results.folder import RunFolder, side_by_side_note
from mpi_dopbc.results.overhead import PHASES
from mpi_dopbc.results.report.reading import (
    Columns,
    Number,
    Record,
    blaming,
    number_or_nan,
    read_rows,
    read_series,
)

_NETWORK = {"geographic": bool, "nodes": [{"label": str, "x": (Number, None), "y": (Number, None)}]}
_LINKS: Columns = {"source": int, "target": int, "bytes": int, "latency": number_or_nan}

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
class Graph:
    """A run's network. Unless it is `directed`, the two directions of an edge are one link."""

    labels: list[str]
    coordinates: Floats  # a row a node; NaN where it has none
    geographic: bool
    ends: Ints  # a row a link; if directed, from its sender to its receiver
    traffic: Floats  # bytes
    latency: Floats  # seconds; NaN where it has none
    directed: bool = False

    @property
    def lacks_some_latency(self) -> bool:
        return bool(np.isnan(self.latency).any())

    def busiest(self, count: int) -> list[tuple[str, str, float, float | None]]:
        """Return the ends, bytes and latency of the links with most bytes, slowest first."""
        links = np.lexsort((-self.latency, -self.traffic))[:count]
        return [
            (self.labels[one], self.labels[other], traffic, None if np.isnan(latency) else latency)
            for (one, other), traffic, latency in zip(
                self.ends[links], self.traffic[links], self.latency[links], strict=True
            )
        ]


def read_graph(folder: RunFolder, topology: Record) -> Graph:
    """`topology` is the summary's."""
    directed, links = bool(topology.get("directed")), topology.get("links", 2 * topology["edges"])
    network = folder.read(folder.network, _NETWORK)
    nodes = network["nodes"]
    rows = (tuple(row.values()) for row in read_rows(folder.links, _LINKS))
    table = np.fromiter(rows, np.dtype((float, len(_LINKS))))
    ends = (table[:, :2] if directed else np.sort(table[:, :2])).astype(np.intp)
    with blaming(folder.links):
        if len(table) != links:
            raise ValueError(f"it has {len(table):,} of {links:,} directed links")
        if not nodes or not np.all((ends >= 0) & (ends < len(nodes))):
            raise ValueError(f"its nodes are not those of {folder.network.name}")
    _, firsts, link_of = np.unique(ends @ [len(nodes), 1], return_index=True, return_inverse=True)
    return Graph(
        labels=[node["label"] for node in nodes],
        coordinates=np.array([(node["x"], node["y"]) for node in nodes], dtype=float),
        geographic=network["geographic"],
        ends=ends[firsts],
        traffic=np.bincount(link_of, table[:, 2]).astype(float),
        latency=table[firsts, 3],
        directed=directed,
    )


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
