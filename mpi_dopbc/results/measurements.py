"""What the ranks measured of their own time and traffic, added up over the launches of a run."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mpi_dopbc.arrays import Ints
from mpi_dopbc.sharing.links import Links
from mpi_dopbc.transport.world import World

PHASES = ("compute", "posting", "waiting", "environment")
QUANTILES = {"median": 0.5, "p90": 0.9, "p99": 0.99}


@dataclass(frozen=True)
class RankReport:
    """One rank's figures since this launch began."""

    rounds: int
    timing: dict[str, float]
    messages: Ints  # by out-port
    message_bytes: Ints  # by out-port
    sent: Mapping[int, int]  # bytes handed to MPI, by peer rank


@dataclass(frozen=True)
class Measurements:
    """Totals cover every launch. The ranks and the placement are those of the last one to play."""

    loop_seconds: float = 0.0
    checkpoint_seconds: float = 0.0
    mpi_bytes: int = 0
    host_bytes: int = 0
    link_messages: list[int] = field(default_factory=list)
    link_bytes: list[int] = field(default_factory=list)
    ranks: list[dict[str, Any]] = field(default_factory=list)  # the rows of ranks.csv
    rank_of: list[int] = field(default_factory=list)
    crowding: float = 1.0
    launches: int = 0

    def plus(self, reports: Sequence[RankReport], links: Links, world: World) -> Measurements:
        """Return these measurements of earlier launches, with this launch's so far."""
        if not reports[0].rounds:
            return self
        messages, sizes = np.zeros((2, len(links.senders)), np.int64)
        ranks: list[dict[str, Any]] = []
        host_bytes = 0
        for rank, (report, host) in enumerate(zip(reports, world.hosts, strict=True)):
            ports = links.leaving(rank)
            messages[ports], sizes[ports] = report.messages, report.message_bytes
            host_bytes += sum(n for peer, n in report.sent.items() if world.hosts[peer] != host)
            row = {"rank": rank, "host": host, "agents": len(links.agents_of(rank))}
            ranks.append(row | {"mpi_bytes": int(sum(report.sent.values()))} | report.timing)
        return Measurements(
            self.loop_seconds + max(row["loop_seconds"] for row in ranks),
            self.checkpoint_seconds + ranks[0]["checkpoint_seconds"],
            self.mpi_bytes + sum(row["mpi_bytes"] for row in ranks),
            self.host_bytes + int(host_bytes),
            (messages + (self.link_messages or 0)).tolist(),
            (messages * sizes + (self.link_bytes or 0)).tolist(),
            ranks,
            links.rank_of.tolist(),
            world.crowding,
            self.launches + 1,
        )

    def timing(self) -> dict[str, Any]:
        """Return the summary's timing. Shares are of the timed seconds of ranks with agents."""
        busy = [row for row in self.ranks if row["agents"]]
        seconds = {phase: sum(row[f"{phase}_seconds"] for row in busy) for phase in PHASES}
        shares = {phase: value / sum(seconds.values()) for phase, value in seconds.items()}
        return {
            "loop_seconds": self.loop_seconds,
            "checkpoint_seconds": self.checkpoint_seconds,
            "communication_share": shares["posting"] + shares["waiting"],
            "shares": shares,
            "hosts": len({row["host"] for row in self.ranks}),
            "oversubscribed": self.crowding > 1,
            "ranks_per_core": self.crowding,
            "launches": self.launches,
        }
