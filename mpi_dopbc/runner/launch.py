"""One launch of one run, from its options to its summary. Every rank runs all of this file."""

from __future__ import annotations

import contextlib
from typing import TYPE_CHECKING, Any

from mpi_dopbc.comm.transport.threads import one_blas_thread
from mpi_dopbc.comm.transport.world import World
from mpi_dopbc.progress import Stopper
from mpi_dopbc.runner.job import Job
from mpi_dopbc.runner.plan import Plan
from mpi_dopbc.runner.windows import play
from mpi_dopbc.settings import STALL_SECONDS

if TYPE_CHECKING:
    from mpi_dopbc.runner.opening import OpenRun

Summary = dict[str, Any]


def execute(world: World, job: Job, stopper: Stopper) -> Summary:
    """Run or resume the job, and return its summary on every rank.

    The summary's `status` is "finished", or "stopped" if the stopper asked for that. An
    InputError or a RoundsError is raised on every rank, and leaves the world fit for another job.
    """
    run: OpenRun | None = None  # on rank 0, which alone imports what it takes to open and finish

    def begin() -> Plan | Summary:
        from mpi_dopbc.runner.opening import open_run

        nonlocal run
        if isinstance(opened := open_run(world, job, stopper, stack), dict):
            return opened
        run = opened
        return run.setup.plan

    def end() -> Summary:
        from mpi_dopbc.runner.finish import finish

        assert run
        return finish(run, stopper, world.size)

    with contextlib.ExitStack() as stack, world.guard():
        if world.size > 1 or "replay" in job.options:  # which must round as the ranks did
            stack.enter_context(one_blas_thread())

        # 1. Rank 0 reads every file, and sends the plan to all ranks.
        world.stall_seconds = world.on_root(lambda: job.options.get("stall_seconds", STALL_SECONDS))
        plan = world.on_root(begin)
        if not isinstance(plan, Plan):
            return plan
        world.stall_seconds = plan.settings.stall_seconds

        # 2. Each rank makes its agents, takes back their saved state, and plays the rounds.
        play(world, plan, stopper, *((run.coordinator, run.checkpointer.restored) if run else ()))

        # 3. Rank 0 solves for the optimum in hindsight, and writes the results and the report.
        return world.on_root(end)
