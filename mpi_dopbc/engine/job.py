"""One launch of one run, from the options to the summary, as every rank sees it."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from mpi_dopbc.engine.loop import Loop
from mpi_dopbc.engine.plan import Plan
from mpi_dopbc.engine.stopping import Stopper
from mpi_dopbc.errors import RunError
from mpi_dopbc.settings import STALL_SECONDS
from mpi_dopbc.transport.threads import THREAD_VARIABLES
from mpi_dopbc.transport.world import World

if TYPE_CHECKING:
    from mpi_dopbc.engine.director import Director

Summary = dict[str, Any]


@dataclass(frozen=True)
class Job:
    """What the caller asks for. Rank 0's counts."""

    options: dict[str, Any]  # those that were given, as `read_options` returns them
    # By option, what Python gave that no settings file can hold.
    objects: dict[str, Any] = field(default_factory=dict)
    # A comparison fixes this for all its runs, and lets the ranks beyond a run's agents idle.
    default_agents: int | None = None
    # Where a comparison wants a fault in the rounds noted, so that it can go on without this run.
    failure_note: Path | None = None


def execute(world: World, job: Job, stopper: Stopper) -> Summary:
    """Run or resume the job inside the world's guard, and return its summary on every rank.

    The summary's `status` is "finished", or "stopped" if the stopper asked for that.
    """
    director: Director | None = None

    def begin() -> Plan | Summary:
        nonlocal director
        from mpi_dopbc.engine.director import open_run  # only rank 0 pays for NetworkX

        opened = stack.enter_context(open_run(world, job, stopper))
        if isinstance(opened, dict):
            return opened
        director = opened
        return director.plan

    with contextlib.ExitStack() as stack, world.guard(), _one_thread(world):
        world.stall_seconds = world.on_root(lambda: job.options.get("stall_seconds", STALL_SECONDS))
        plan = world.on_root(begin)
        if not isinstance(plan, Plan):
            return plan
        world.stall_seconds = plan.settings.stall_seconds
        loop = Loop(world, plan, director)
        if plan.done:
            loop.restore(lambda wanted: director.saved_rows(wanted) if director else {})
        # The loop reports values that are not finite itself, with the agent and the round.
        with np.errstate(all="ignore"), _noting_failure(job.failure_note):
            loop.play(stopper)
        loop.close()
        return world.on_root(lambda: director.finish() if director else {})


@contextlib.contextmanager
def _noting_failure(note: Path | None) -> Iterator[None]:
    try:
        yield
    except RunError as error:
        if note is None:
            raise
        # Several ranks may fail at once, and some may not see the folder.
        with contextlib.suppress(OSError), note.open("x", encoding="utf-8") as file:
            file.write(f"{error}\n")
        raise RunError(f"{error}. `compare --resume` goes on without this run") from error


@contextlib.contextmanager
def _one_thread(world: World) -> Iterator[None]:
    """Limit BLAS in a caller's program, where NumPy was loaded before we had a say."""
    if world.size == 1 or any(name in os.environ for name in THREAD_VARIABLES):
        yield
        return
    import threadpoolctl

    with threadpoolctl.threadpool_limits(1):
        yield
