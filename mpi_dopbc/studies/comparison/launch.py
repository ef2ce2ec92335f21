"""One launch of a comparison, as every rank sees it."""

from __future__ import annotations

import contextlib
import logging
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

from mpi_dopbc.comm.transport.world import World
from mpi_dopbc.errors import InputError, NotApplicableError, RoundsError
from mpi_dopbc.progress import Stopped, stoppable
from mpi_dopbc.results.folder import FORMAT
from mpi_dopbc.runner.job import Job
from mpi_dopbc.runner.launch import execute
from mpi_dopbc.runner.stopping import Stopper
from mpi_dopbc.studies.comparison.jobs import (
    Workers,
    count_jobs,
    run_side_by_side,
    warnings_in_rows,
)
from mpi_dopbc.studies.comparison.options import GridOptions, Objects

if TYPE_CHECKING:
    from mpi_dopbc.studies.comparison.grid import Grid
    from mpi_dopbc.studies.comparison.table import Outcome

log = logging.getLogger(__name__)

T = TypeVar("T")
Document = dict[str, Any]

_QUICK_SET_UP_SECONDS = 5.0  # a set-up that ends within these is finished rather than stopped


def run_comparison(
    world: World,
    options: GridOptions,
    objects: Objects,
    stopper: Stopper,
    conclude: Callable[[Grid], T],
) -> tuple[Document, T | None]:
    """Do the runs that are left, and return `compare.json` or the document of a stop.

    Only rank 0's options and objects are read. A finished grid is given to `conclude` on rank 0,
    while its folder is still locked, and every rank gets what that returns.
    """
    grid: Grid  # on rank 0

    def begin() -> Document | None:
        nonlocal grid
        from mpi_dopbc.studies.comparison.grid import open_grid  # only rank 0 pays for NetworkX

        try:
            with stoppable(stopper.reason, after_seconds=_QUICK_SET_UP_SECONDS):
                grid = stack.enter_context(open_grid(options, objects, world.size))
        except Stopped as stop:
            nothing = dict.fromkeys(("folder", "runs", "resume")) | {"done": 0}
            return {"format": FORMAT, "status": "stopped", "reason": str(stop)} | nothing
        return None

    with contextlib.ExitStack() as stack, warnings_in_rows():
        jobs = world.on_root(lambda: count_jobs(options.get("jobs", 1), world))
        workers = stack.enter_context(contextlib.closing(Workers(jobs if world.size == 1 else 1)))
        if stopped := world.on_root(begin):
            return stopped, None
        reason = None
        if jobs > 1:
            reason = run_side_by_side(world, lambda: grid, jobs, workers, stopper)
        for index in world.on_root(lambda: grid.pending()):
            if reason:
                return world.on_root(partial(lambda why: grid.stopped(why), reason)), None
            reason, is_done = _do_run(world, lambda: grid, index, stopper)
            if not is_done:
                return world.on_root(partial(lambda why: grid.stopped(why), reason)), None
        return world.on_root(lambda: (grid.finish(), conclude(grid)))


def _do_run(
    world: World, grid: Callable[[], Grid], index: int, stopper: Stopper
) -> tuple[str | None, bool]:
    """Do a run on all the ranks. Return any reason to stop, and whether the run has its row."""
    job = Job({})

    def announce() -> None:
        nonlocal job
        log.info("%s", grid().design.announcement(index))
        job = grid().design.job(index)

    def record() -> str | None:
        grid().record(index, outcome)
        return None if isinstance(outcome, NotApplicableError) else stopper.reason()

    world.on_root(announce)
    try:
        outcome: Outcome = (summary := execute(world, job, stopper))
        if summary["status"] == "stopped":
            return summary["reason"], False
    except (InputError, RoundsError) as error:
        outcome = error
    return world.on_root(record), True
