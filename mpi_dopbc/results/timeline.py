"""What each rank did and when, in the Trace Event Format that Perfetto opens."""

from __future__ import annotations

import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from mpi_dopbc.arrays import Floats
from mpi_dopbc.files.writing import replacing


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
