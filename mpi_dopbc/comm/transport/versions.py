"""The ranks compare their versions before any of them unpickles what another sent.

This is the one exchange that different releases must agree on: never change its form.
"""

from __future__ import annotations

import functools
import json
import platform
import socket
import time
from collections.abc import Sequence
from typing import Any, NoReturn

import numpy as np

from mpi_dopbc.comm.transport.world import World
from mpi_dopbc.errors import InputError, listing
from mpi_dopbc.version import __version__

RankVersions = dict[str, Any]  # a rank's "host", and its "versions" by name
_MESSAGE_BYTES = 512


class MismatchedWorld(World):
    """Ranks whose versions differ. Every operation raises an error that lists the differences."""

    def __init__(self, rank: int, by_rank: list[RankVersions]) -> None:
        super().__init__()
        self.rank, self.size, self.by_rank = rank, len(by_rank), by_rank
        self.hosts = [one["host"] for one in by_rank]
        self.library = by_rank[0]["versions"]["MPI"]
        self.fault = (
            f"the ranks run different versions: {'; '.join(differences(by_rank))}. "
            "Start the same environment's python on every host"
        )

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise InputError(self.fault)

    channel = barrier = broadcast = gather = merge = on_root = collect = scatter = _refuse


def own_versions(library: str) -> RankVersions:
    import mpi4py

    versions = {
        "mpi_dopbc": __version__,
        "Python": platform.python_version(),
        "NumPy": np.__version__,
        "mpi4py": mpi4py.__version__,
        "MPI": library,
    }
    return {"host": socket.gethostname(), "versions": versions}


def gather_versions(comm: Any, versions: RankVersions) -> list[RankVersions]:
    """Return every rank's host and versions on every rank."""
    texts = np.zeros(comm.Get_size(), f"S{_MESSAGE_BYTES}")
    mine = np.array([json.dumps(versions)], texts.dtype)
    request = comm.Iallgather(mine.view(np.uint8), texts.view(np.uint8))
    while not request.Test():
        time.sleep(1e-4)  # spinning would starve the ranks that are still importing
    read = functools.cache(json.loads)  # the ranks of a host usually send the same text
    return list(map(read, texts.tolist()))


def differences(by_rank: Sequence[RankVersions]) -> list[str]:
    """Return, for each package that has several versions, which ranks have which."""
    found: list[str] = []
    if all(one["versions"] == by_rank[0]["versions"] for one in by_rank):
        return found
    for name in by_rank[0]["versions"]:
        ranks: dict[str, list[int]] = {}
        for rank, one in enumerate(by_rank):
            ranks.setdefault(one["versions"].get(name), []).append(rank)
        if len(ranks) > 1:
            holders = (f"{version} on {listing('rank', ranks[version])}" for version in ranks)
            found.append(f"{name} is {' but '.join(holders)}")
    return found
