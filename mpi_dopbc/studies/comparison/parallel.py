"""`--jobs`: several runs of a comparison at a time, over this machine's cores or over the ranks."""

from __future__ import annotations

import contextlib
import importlib
import math
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from mpi_dopbc.comm.transport.threads import blas_threads_chosen, usable_cores
from mpi_dopbc.comm.transport.world import World
from mpi_dopbc.errors import InputError, listing
from mpi_dopbc.runner.stopping import Stopper
from mpi_dopbc.studies.comparison.worker import Share, SharedStopper, Workers, work_on

if TYPE_CHECKING:
    from mpi_dopbc.studies.comparison.grid import Grid


def count_jobs(jobs: int | str, world: World) -> int:
    """Return the number of runs at a time. Under MPI each takes a rank."""
    if isinstance(jobs, str):
        return world.size if world.size > 1 else len(usable_cores())
    if jobs > world.size > 1:
        raise InputError(
            f"--jobs is {jobs}, but there are {world.size} ranks, and each does one run at a time"
        )
    return jobs


def share_out(
    world: World, grid: Callable[[], Grid], jobs: int, workers: Workers, stopper: Stopper
) -> str | None:
    """Do the pending runs side by side, and return the reason if they were stopped.

    `grid` is called on rank 0 alone. Runs that are skipped are still pending afterwards.
    """
    if not (opened := world.on_root(lambda: _open(grid()))):
        return None
    claims, pickled, runs = opened
    shared = SharedStopper(stopper, claims)
    try:
        blind = [rank for rank, sees in world.collect([(world.rank, claims.is_dir())]) if not sees]
        world.on_root(lambda: _refuse(blind, claims.parent))
        stall_seconds, world.stall_seconds = world.stall_seconds, math.inf  # a run may be long
        with _one_thread():
            if world.rank == 0:
                workers.set_to_work(min(jobs, runs) - 1 if world.size == 1 else 0, pickled)
                if grid().design.launch.get("report", True):  # while the others are at work
                    with contextlib.suppress(ImportError):
                        importlib.import_module("mpi_dopbc.results.report.write")
                Share(grid().design, grid().pending(), claims).work(shared)
            elif world.rank < jobs:
                work_on(pickled, stopper)
        workers.wait(shared)
        reasons = list(world.collect([shared.reason()]))
        world.stall_seconds = stall_seconds
    finally:
        if world.rank == 0:
            workers.close()
            shutil.rmtree(claims, ignore_errors=True)

    def take_stock() -> str | None:
        grid().read_folders()
        return next(filter(None, reasons), None)

    return world.on_root(take_stock)


def _open(grid: Grid) -> tuple[Path, bytes, int] | None:
    """Return the folder of the claims, the pickled share and its size, if there is any to share."""
    import cloudpickle

    share = Share(grid.design, grid.pending(), grid.folder.path / ".claims")
    if len(share.indices) < 2:
        return None
    try:
        pickled = cloudpickle.dumps(share)
    except Exception as error:
        raise InputError(f"--jobs cannot send the arguments to other processes: {error}") from error
    with grid.folder.before_the_first_round():
        shutil.rmtree(share.claims, ignore_errors=True)  # those of a launch that was killed
        share.claims.mkdir()
    return share.claims, pickled, len(share.indices)


def _refuse(blind: list[int], folder: Path) -> None:
    if blind:
        raise InputError(
            f"with --jobs every rank writes in {folder}, which {listing('rank', blind)} cannot "
            "see; choose an --out on a shared file system"
        )


def _one_thread() -> contextlib.AbstractContextManager[object]:
    """Limit BLAS in a caller's program, as it is limited in the workers."""
    import threadpoolctl

    return contextlib.nullcontext() if blas_threads_chosen() else threadpoolctl.threadpool_limits(1)
