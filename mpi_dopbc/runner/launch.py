"""One launch of one run, from the options to the summary, as every rank sees it."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from mpi_dopbc.comm.transport.threads import blas_threads_chosen
from mpi_dopbc.comm.transport.world import World
from mpi_dopbc.runner.job import Job
from mpi_dopbc.runner.loop import Loop
from mpi_dopbc.runner.plan import Plan
from mpi_dopbc.runner.stopping import Stopper
from mpi_dopbc.settings import STALL_SECONDS

if TYPE_CHECKING:
    from mpi_dopbc.runner.coordinator import Coordinator

Summary = dict[str, Any]


def execute(world: World, job: Job, stopper: Stopper) -> Summary:
    """Run or resume the job inside the world's guard, and return its summary on every rank.

    The summary's `status` is "finished", or "stopped" if the stopper asked for that. An
    InputError or a RoundsError is raised on every rank, and leaves the world fit for another job.
    """
    coordinator: Coordinator | None = None

    def begin() -> Plan | Summary:
        nonlocal coordinator
        from mpi_dopbc.runner.coordinator import open_run  # only rank 0 pays for NetworkX

        opened = stack.enter_context(open_run(world, job, stopper))
        if isinstance(opened, dict):
            return opened
        coordinator = opened
        return coordinator.plan

    with contextlib.ExitStack() as stack, world.guard(), _one_thread(world):
        world.stall_seconds = world.on_root(lambda: job.options.get("stall_seconds", STALL_SECONDS))
        plan = world.on_root(begin)
        if not isinstance(plan, Plan):
            return plan
        world.stall_seconds = plan.settings.stall_seconds
        # The loop reports values that are not finite itself, with the agent and the round.
        with np.errstate(all="ignore"), contextlib.closing(Loop(world, plan, coordinator)) as loop:
            if 0 < plan.done < plan.horizon:
                saved = coordinator.checkpointer.restored if coordinator else None
                loop.restore(lambda wanted: saved.rows(wanted) if saved else {})
            loop.play(stopper)
        return world.on_root(lambda: coordinator.finish() if coordinator else {})


@contextlib.contextmanager
def _one_thread(world: World) -> Iterator[None]:
    """Limit BLAS in a caller's program, where NumPy was loaded before we had a say."""
    if world.size == 1 or blas_threads_chosen():
        yield
        return
    import threadpoolctl

    with threadpoolctl.threadpool_limits(1):
        yield
