"""Examine the set-up on every rank, and say what is wrong with it or would slow a run."""

from __future__ import annotations

import os
import shutil
import subprocess
from collections.abc import Iterator
from typing import Any

import numpy as np
import threadpoolctl

from mpi_dopbc.comm.links import Links
from mpi_dopbc.comm.transport import launch
from mpi_dopbc.comm.transport.machine import Place, Sharing, host_names, own_place, ranks_by
from mpi_dopbc.comm.transport.threads import THREAD_VARIABLES
from mpi_dopbc.comm.transport.versions import MismatchedWorld, own_versions
from mpi_dopbc.comm.transport.world import World
from mpi_dopbc.errors import InputError
from mpi_dopbc.studies.timing import time_exchange
from mpi_dopbc.wording import counted, size

Document = dict[str, Any]

_PING_SECONDS = 0.1
_PATIENCE_SECONDS = 30.0  # a neighbour that is silent for so long is behind a firewall, or dead


def examine(world: World) -> Document:
    """Return on every rank what `doctor --json` prints. What cannot be examined is None."""
    if isinstance(world, MismatchedWorld):
        return diagnose(world.by_rank, None, [world.fault])
    if world.size == 1:
        return _examine_one_process()
    world.stall_seconds = _PATIENCE_SECONDS
    ranks = list(world.collect([_own_facts(world.library)]))
    ping = time_exchange(world, _ring(world.size), 1, _PING_SECONDS)
    return world.on_root(lambda: diagnose(ranks, ping, []))


def diagnose(ranks: list[Document], ping: float | None, faults: list[str]) -> Document:
    """Sum up the ranks' facts by host. If versions differ, only those and the names are known."""
    unknown = (Place(facts["host"], facts["host"], "", frozenset()) for facts in ranks)
    places = [facts.get("place", other) for facts, other in zip(ranks, unknown, strict=True)]
    machines = ranks_by(place.machine for place in places)
    hosts = []
    for host, numbers in ranks_by(host_names(places)).items():
        here, own = [ranks[rank] for rank in numbers], [places[rank] for rank in numbers]
        hosts.append(
            {
                "host": host,
                "names": sorted({place.name for place in own}),
                "machine": list(machines).index(own[0].machine),
                "ranks": numbers,
                "cores": len({core for place in own for core in place.cores}) or None,
                "quota": min((one.cores for place in own for one in place.quotas), default=None),
                "blas_threads": max(facts.get("blas_threads", 0) for facts in here) or None,
                "free_shared_bytes": here[0].get("free_shared_bytes"),
            }
        )
    warnings = []
    for number, members in enumerate(machines.values()):
        own = [places[rank] for rank in members]
        if own[0].cores and (shortage := Sharing.of(own).shortage):
            name = next(host["host"] for host in hosts if host["machine"] == number)
            warnings.append(
                f"{name} is oversubscribed, since {shortage}: results are the same, but timings "
                "are mostly waiting for a core"
            )
    return {
        "ok": not faults,
        "library": ranks[0]["versions"]["MPI"],
        "ranks": len(ranks),
        "hosts": hosts,
        "machines": len(machines),
        "versions": _versions(ranks),
        "thread_variables": ranks[0].get("thread_variables"),
        "ping_seconds": ping,
        "faults": faults,
        "warnings": warnings + [warning for host in hosts for warning in _warnings(host)],
    }


def _examine_one_process() -> Document:
    """Check the library and the launcher that a job would get, without starting either."""
    try:
        launch.load_mpi()
    except InputError as error:
        return diagnose([_own_facts("none")], None, [str(error)])
    from mpi_dopbc.comm.transport.mpi import library

    found = diagnose([_own_facts(library())], None, [])
    if not (mpirun := shutil.which("mpirun")):
        if not shutil.which("srun"):
            found["warnings"].append("there is no mpirun or srun on the PATH")
    elif _is_open_mpi(mpirun) != library().startswith("Open MPI"):
        found["warnings"].append(f"{mpirun} seems to be from another MPI than {library()}")
    return found


def _is_open_mpi(mpirun: str) -> bool:
    answer = subprocess.run([mpirun, "--version"], capture_output=True, check=False)
    return b"Open MPI" in answer.stdout


def _own_facts(library: str) -> Document:
    pools = threadpoolctl.threadpool_info()
    return own_versions(library) | {
        "place": own_place(),
        "blas_threads": max((pool["num_threads"] for pool in pools), default=1),
        "thread_variables": {k: v for k, v in os.environ.items() if k in THREAD_VARIABLES},
        "free_shared_bytes": launch.free_shared_bytes(),
    }


def _ring(count: int) -> Links:
    ranks = np.arange(count)
    edges = np.c_[ranks, np.roll(ranks, -1)][: count if count > 2 else 1]
    ends = np.c_[edges, edges[:, ::-1]].reshape(-1, 2)
    return Links(ends, np.zeros(len(ends)), ranks)


def _versions(ranks: list[Document]) -> list[Document]:
    """Return each distinct set of versions, with the ranks that have it."""
    holders: dict[tuple[tuple[str, str], ...], list[int]] = {}
    for rank, facts in enumerate(ranks):
        holders.setdefault(tuple(facts["versions"].items()), []).append(rank)
    return [{"ranks": numbers, **dict(versions)} for versions, numbers in holders.items()]


def _warnings(host: Document) -> Iterator[str]:
    name, ranks, cores = host["host"], len(host["ranks"]), host["cores"]
    threads, free = host["blas_threads"], host["free_shared_bytes"]
    if cores and threads > 1 and ranks * threads > cores:
        yield (
            f"{name} has {ranks * threads} BLAS threads on {counted(cores, 'core')}; "
            "set OMP_NUM_THREADS=1, and unset the other thread variables"
        )
    if free is not None and free < launch.ample_shared_bytes(ranks):
        yield (
            f"{name} is short of shared memory, with {size(free)} free in /dev/shm, so MPI may "
            f"take a slower path or fail. {launch.SHARED_MEMORY_REMEDY}"
        )
