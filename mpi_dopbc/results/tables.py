"""Write `ranks.csv`, `links.csv`, `traffic.csv` and `network.json`."""

from __future__ import annotations

import itertools
import math
from pathlib import Path
from typing import Any

from mpi_dopbc.arrays import Floats, milestones
from mpi_dopbc.comm.links import Links
from mpi_dopbc.comm.recording import Recording
from mpi_dopbc.files.writing import write_csv, write_json
from mpi_dopbc.network.topology import Topology
from mpi_dopbc.results.folder import FORMAT
from mpi_dopbc.results.overhead import Overhead

_END_COLUMNS = ("source", "target", "source_label", "target_label", "source_rank", "target_rank")
_TRANSFER_COLUMNS = ("transfer_seconds", "transfer_samples", "clock_error_seconds")
_LINK_COLUMNS = (
    *_END_COLUMNS, "scope", "messages", "bytes", "weight", "latency", "delivered", "lost",
    "mean_age", "max_age", *_TRANSFER_COLUMNS,
)  # fmt: skip


def write_ranks(path: Path, overhead: Overhead, recording: Recording | None) -> None:
    """Write a row for each rank. `recording` is that of a real-time run."""
    rows = [row | {"oversubscribed": int(overhead.crowding > 1)} for row in overhead.ranks]
    for row in rows:  # the released columns keep their places
        row["core_wait_seconds"] = row.pop("core_wait_seconds", None)
        if recording:
            row["missed_rounds"] = int(recording.missed[:, row["rank"]].sum())
    write_csv(path, list(rows[0]), rows)


def write_links(
    path: Path, overhead: Overhead, links: Links, topology: Topology, latencies: Floats
) -> None:
    """Write a row for each directed link. A latency that is NaN is left empty."""
    rows, counts = [], {name: values.tolist() for name, values in overhead.links.items()}
    transfers = {tuple(one["ranks"]): one for one in overhead.timings.get("transfers", [])}
    for link, ends in enumerate(links.ends.tolist()):
        labels = [topology.graph.nodes[agent]["label"] for agent in ends]
        ranks = [overhead.rank_of[agent] for agent in ends]
        hosts = {overhead.ranks[rank]["host"] for rank in ranks}
        row: dict[str, Any] = dict(zip(_END_COLUMNS, (*ends, *labels, *ranks), strict=True))
        row |= {name: values[link] for name, values in counts.items()}
        between_ranks = "same-host" if len(hosts) == 1 else "cross-host"
        row["scope"] = "same-rank" if ranks[0] == ranks[1] else between_ranks
        row["weight"] = float(links.weights[link])
        row["latency"] = None if math.isnan(latencies[link]) else float(latencies[link])
        row["mean_age"] = row["total_age"] / row["delivered"] if row["delivered"] else None
        row["max_age"] = row["max_age"] if row["delivered"] else None
        rows.append(
            row | {name: transfers.get((*ranks,), {}).get(name) for name in _TRANSFER_COLUMNS}
        )
    write_csv(path, _LINK_COLUMNS, sorted(rows, key=lambda row: (row["source"], row["target"])))


def write_traffic(
    path: Path, overhead: Overhead, horizon: int, emulated_seconds: Floats | None
) -> None:
    """Write the bytes sent and the emulated time up to each milestone."""
    rounds = milestones(horizon).tolist()
    sent = itertools.accumulate(overhead.bytes_by_milestone)
    seconds = [None] * len(rounds) if emulated_seconds is None else emulated_seconds.tolist()
    columns, rows = ("round", "bytes", "emulated_seconds"), zip(rounds, sent, seconds, strict=True)
    write_csv(path, columns, (dict(zip(columns, row, strict=True)) for row in rows))


def write_network(path: Path, topology: Topology, overhead: Overhead) -> None:
    nodes = [
        {key: node.get(key) for key in ("id", "label", "x", "y")} | {"rank": rank}
        for node, rank in zip(topology.graph.nodes.values(), overhead.rank_of, strict=True)
    ]
    facts = {"format": FORMAT, "name": topology.name, "geographic": topology.geographic}
    write_json(path, facts | {"nodes": nodes})
