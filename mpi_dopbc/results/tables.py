"""Write `ranks.csv`, `links.csv`, `traffic.csv`, `network.json` and `timeline.json`.

The timeline says what each rank did and when, in the Trace Event Format that Perfetto opens.
"""

from __future__ import annotations

import itertools
import json
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from mpi_dopbc.arrays import Floats, milestones
from mpi_dopbc.comm.links import Links
from mpi_dopbc.files.writing import replacing, write_csv, write_json
from mpi_dopbc.network.topology import Topology
from mpi_dopbc.results.folder import FORMAT
from mpi_dopbc.results.overhead import Overhead

_END_COLUMNS = ("source", "target", "source_label", "target_label", "source_rank", "target_rank")
_LINK_COLUMNS = (
    *_END_COLUMNS, "scope", "messages", "bytes", "weight", "latency", "delivered", "lost",
    "mean_age", "max_age",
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
        row: dict[str, Any] = dict(zip(_END_COLUMNS, (*ends, *labels, *ranks), strict=True))
        row |= {name: values[link] for name, values in counts.items()}
        between_ranks = "same-host" if len(hosts) == 1 else "cross-host"
        row["scope"] = "same-rank" if ranks[0] == ranks[1] else between_ranks
        row["weight"] = float(links.weights[link])
        row["latency"] = None if math.isnan(latencies[link]) else float(latencies[link])
        row["mean_age"] = row["total_age"] / row["delivered"] if row["delivered"] else None
        row["max_age"] = row["max_age"] if row["delivered"] else None
        rows.append(row)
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


def write_timeline(path: Path, by_rank: Sequence[Floats], hosts: Sequence[str]) -> None:
    """Write a lane for each rank, grouped by host.

    Args:
        by_rank: A row for each round: its number; when it began, when it ended and when its
            exchange began, in seconds since the ranks met before round 1; and the seconds spent
            posting and waiting.
        hosts: By rank.
    """
    groups = {host: number for number, host in enumerate(dict.fromkeys(hosts), 1)}
    with replacing(path) as file:
        separator = '{"traceEvents": [\n'
        for rank, (rounds, host) in enumerate(zip(by_rank, hosts, strict=True)):
            lane = {"pid": groups[host], "tid": len(groups) + 1 + rank}
            names = {"process_name": host, "thread_name": f"rank {rank}"}
            titles = [
                {"ph": "M", "name": kind, "args": {"name": name}} for kind, name in names.items()
            ]
            for event in (*titles, *_events(rounds)):
                file.write(separator + json.dumps(event | lane))
                separator = ",\n"
        file.write("\n]}\n")


def _events(rounds: Floats) -> Iterator[dict[str, Any]]:
    previous_end = None
    for t, began, ended, swapped, posting, waiting in rounds.tolist():
        if swapped < began:  # no message went through MPI in this round
            swapped = ended
        posted, received = swapped + posting, swapped + posting + waiting
        for phase, start, end in (
            ("environment", previous_end or began, began),
            ("compute", began, swapped),
            ("posting", swapped, posted),
            ("waiting", posted, received),
            ("compute", received, ended),
        ):
            first, last = round(start * 1e9), round(end * 1e9)  # whole nanoseconds cannot overlap
            if last > first:
                times = {"ts": first / 1e3, "dur": (last - first) / 1e3}
                yield {"ph": "X", "name": phase, **times, "args": {"round": int(t)}}
        previous_end = ended
