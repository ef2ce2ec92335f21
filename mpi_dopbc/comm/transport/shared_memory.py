"""What the MPI libraries need of /dev/shm, of which a container often has only 64 MiB.

A full /dev/shm shows as a bus error inside MPI, so this is settled before MPI starts.
"""

from __future__ import annotations

import os
import re
import shutil
import socket

from mpi_dopbc.errors import InputError

_FOLDER = "/dev/shm"
_QUEUE_BYTES = 1_057_000  # MPICH's ch4 device cannot start without this much for each rank
_ROOMY_BYTES = 6 * 2**20  # for each rank: that, and UCX's pool of 4.1 MiB
_SEGMENT_BYTES = 17 * 2**20  # Open MPI wants this much free, though it touches little of it
REMEDY = "Start the container with --shm-size=1g, or put fewer ranks on the host"


def free_bytes() -> int | None:
    """Return the room in /dev/shm, or None where there is none or it has no limit."""
    try:
        usage = shutil.disk_usage(_FOLDER)
    except OSError:
        return None
    return usage.free if usage.total else None


def ample_bytes(ranks: int) -> int:
    """Return the room in which both MPICH and Open MPI can use their fastest transport."""
    return max(_SEGMENT_BYTES, ranks * _ROOMY_BYTES)


def fit_ranks(library: str, ranks: int) -> None:
    """Fit this host's ranks into the room that there is, or refuse what is sure to crash.

    `library` is MPI's description of itself. Only MPICH needs help: Open MPI uses little, and
    falls back on TCP by itself.
    """
    free = free_bytes()
    if free is None or free >= ample_bytes(ranks) or not re.search(r"Device:\s+ch4", library):
        return
    os.environ.setdefault("UCX_TLS", "^posix")  # UCX then takes System V memory, outside /dev/shm
    resized = any(name.startswith("MPIR_CVAR_CH4_SHM") for name in os.environ)
    if ranks > 1 and free < ranks * _QUEUE_BYTES and not resized:
        raise InputError(
            f"too little shared memory on {socket.gethostname()}: {_FOLDER} has "
            f"{free / 2**20:.2f} MiB free, and MPICH needs {ranks * _QUEUE_BYTES / 2**20:.2f} MiB "
            f"for {ranks} ranks. {REMEDY}"
        )
