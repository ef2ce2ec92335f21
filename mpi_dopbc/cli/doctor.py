"""Check the MPI set-up on every rank: library, versions, cores, quota, threads, memory and a ping.

Start it exactly as you would start a run. A fault gives exit status 2; a warning does not.

examples:
  python -m mpi_dopbc doctor
  mpirun -n 16 --hostfile hosts python -m mpi_dopbc doctor --json
"""

from __future__ import annotations

import argparse
from collections.abc import Iterator

from mpi_dopbc.cli.output import labelled, show
from mpi_dopbc.cli.parser import Parser
from mpi_dopbc.comm.transport.machine import in_cores
from mpi_dopbc.comm.transport.world import World
from mpi_dopbc.errors import InputError, listing
from mpi_dopbc.studies.doctor import Document, examine
from mpi_dopbc.wording import columns, counted, duration, size


def configure(parser: Parser) -> None:
    """There are only the options that every command has."""


def execute(arguments: argparse.Namespace, world: World) -> int:
    found = examine(world)
    show(arguments, world, found, _lines)
    if found["faults"]:
        raise InputError("; ".join(found["faults"]))
    return 0


def _lines(found: Document) -> Iterator[str]:
    hosts = found["hosts"]
    names = sum(len(host["names"]) for host in hosts)
    yield (
        f"{counted(found['ranks'], 'rank')} on {counted(len(hosts), 'host')}"
        + (f" with {names} names" if names > len(hosts) else "")
        + (
            f", on {counted(found['machines'], 'machine')}"
            if found["machines"] < len(hosts)
            else ""
        )
    )
    yield labelled("library", found["library"])
    for group in found["versions"]:
        named = (f"{name} {value}" for name, value in group.items() if name not in ("ranks", "MPI"))
        whose = f", {group['MPI']} on {listing('rank', group['ranks'])}"
        yield labelled("versions", ", ".join(named) + (whose if found["versions"][1:] else ""))
    if variables := found["thread_variables"]:
        yield labelled("threads", " ".join(f"{name}={value}" for name, value in variables.items()))
    if limited := [host for host in hosts if host["quota"]]:
        least = min(limited, key=lambda host: host["quota"])
        yield labelled("CPU quota", f"{in_cores(least['quota'])} on {least['host']}")
    if found["ping_seconds"] is not None:
        yield labelled("ping", f"{duration(found['ping_seconds'])} to swap 8 B round a ring")
    elif found["ranks"] == 1:
        yield labelled("ping", "none in one process; start doctor with mpirun or srun")
    yield ""
    rows = [
        [
            host["host"],
            len(host["ranks"]),
            host["cores"] or "-",
            host["blas_threads"] or "-",
            "-" if host["free_shared_bytes"] is None else size(host["free_shared_bytes"]),
        ]
        for host in hosts
    ]
    heads = ["host", "ranks", "cores", "BLAS threads a rank", "free in /dev/shm"]
    yield from (f"  {line}" for line in columns([heads, *rows], left=1))
    yield ""
    yield from (labelled("warning", warning) for warning in found["warnings"])
    yield "The set-up works." if found["ok"] else "The set-up has a fault."
