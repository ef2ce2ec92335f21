"""`ranks.csv`, `links.csv`, `traffic.csv` and `network.json`."""

from __future__ import annotations

import itertools
import math
from pathlib import Path

from mpi_dopbc.arrays import Floats, milestones
from mpi_dopbc.comm.links import Links
from mpi_dopbc.files.writing import write_csv, write_json
from mpi_dopbc.network.topology import Topology
from mpi_dopbc.results.folder import FORMAT
from mpi_dopbc.results.overhead import Overhead

_LINK_COLUMNS = (
    "source", "target", "source_label", "target_label", "source_rank", "target_rank", "scope",
    "messages", "bytes", "weight", "latency", "delivered", "lost", "mean_age", "max_age",
)  # fmt: skip


def write_ranks(path: Path, overhead: Overhead) -> None:
    rows = [row | {"oversubscribed": int(overhead.crowding > 1)} for row in overhead.ranks]
    write_csv(path, list(rows[0]), rows)


def write_links(
    path: Path, overhead: Overhead, links: Links, topology: Topology, latencies: Floats
) -> None:
    """Write a row for each directed link. A latency that is NaN is left empty."""
    rows, counts = [], {name: values.tolist() for name, values in overhead.links.items()}
    for link, ends in enumerate(links.ends.tolist()):
        labels = [topology.graph.nodes[agent]["label"] for agent in ends]
        ranks = [overhead.rank_of[agent] for agent in ends]
        hosts = {overhead.ranks[rank]["host"] for rank in ranks}
        scope = (
            "same-rank"
            if ranks[0] == ranks[1]
            else "same-host"
            if len(hosts) == 1
            else "cross-host"
        )
        sent = counts["messages"][link], counts["bytes"][link]
        own = (
            float(links.weights[link]),
            None if math.isnan(latencies[link]) else float(latencies[link]),
        )
        outcomes = delivered, _ = counts["delivered"][link], counts["lost"][link]
        ages = (
            (counts["total_age"][link] / delivered, counts["max_age"][link])
            if delivered
            else (None, None)
        )
        cells = (*ends, *labels, *ranks, scope, *sent, *own, *outcomes, *ages)
        rows.append(dict(zip(_LINK_COLUMNS, cells, strict=True)))
    write_csv(path, _LINK_COLUMNS, sorted(rows, key=lambda row: (row["source"], row["target"])))


def write_traffic(
    path: Path, overhead: Overhead, horizon: int, emulated_seconds: Floats | None
) -> None:
    """Write the bytes sent and the emulated time up to each milestone."""
    rounds = milestones(horizon).tolist()
    columns = {
        "round": rounds,
        "bytes": itertools.accumulate(overhead.bytes_by_milestone),
        "emulated_seconds": [None] * len(rounds)
        if emulated_seconds is None
        else emulated_seconds.tolist(),
    }
    rows = zip(*columns.values(), strict=True)
    write_csv(path, list(columns), (dict(zip(columns, row, strict=True)) for row in rows))


def write_network(path: Path, topology: Topology, overhead: Overhead) -> None:
    nodes = [
        {key: node.get(key) for key in ("id", "label", "x", "y")} | {"rank": rank}
        for node, rank in zip(topology.graph.nodes.values(), overhead.rank_of, strict=True)
    ]
    facts = {"format": FORMAT, "name": topology.name, "geographic": topology.geographic}
    write_json(path, facts | {"nodes": nodes})
