"""Rank 0's side of a launch: open the run, order the windows, and see the results written."""

from __future__ import annotations

import contextlib
import dataclasses
import logging
import re
import shlex
from collections.abc import Iterable, Iterator
from pathlib import Path
from time import monotonic
from typing import Any

from mpi_dopbc.arrays import Floats, State
from mpi_dopbc.comm.transport.launchers import launcher_words
from mpi_dopbc.comm.transport.world import World
from mpi_dopbc.errors import InputError, RunError
from mpi_dopbc.files.writing import write_json
from mpi_dopbc.progress import Progress, Stopped, stoppable
from mpi_dopbc.results.folder import FORMAT, ComparisonFolder, RunFolder
from mpi_dopbc.results.measurements import RankFigures
from mpi_dopbc.results.timeline import write_timeline
from mpi_dopbc.runner import provenance
from mpi_dopbc.runner.checkpoint import Checkpointer
from mpi_dopbc.runner.diagnostics import Samples
from mpi_dopbc.runner.environment import Environment
from mpi_dopbc.runner.finish import write_results
from mpi_dopbc.runner.job import Job
from mpi_dopbc.runner.plan import FAILED, Order
from mpi_dopbc.runner.provenance import read_saved, set_up_again
from mpi_dopbc.runner.setup import Setup, set_up
from mpi_dopbc.runner.stopping import Stopper
from mpi_dopbc.settings import Settings

log = logging.getLogger(__name__)

# Work that ends within so many seconds is finished rather than stopped.
_QUICK_SET_UP_SECONDS, _QUICK_SOLVE_SECONDS = 1.5, 5.0


@contextlib.contextmanager
def open_run(world: World, job: Job, stopper: Stopper) -> Iterator[Coordinator | dict[str, Any]]:
    """Lock the run's folder and yield its coordinator.

    Yield a summary instead if the run is finished already, or is stopped while it is set up.
    """
    began, opened = monotonic(), None
    with contextlib.ExitStack() as stack:
        try:
            with stoppable(stopper.reason, after_seconds=_QUICK_SET_UP_SECONDS):
                opened = (_resume if "resume" in job.options else _begin)(world, job, stack)
        except Stopped as stop:
            opened = _stopped(str(stop), None, None, job.options.get("resume"), world)
        if isinstance(opened, dict):
            yield opened
        else:
            coordinator = Coordinator(world, *opened, stopper, began)
            yield stack.enter_context(contextlib.closing(coordinator))


def _begin(world: World, job: Job, stack: contextlib.ExitStack) -> tuple[Setup, RunFolder]:
    settings = Settings(**job.options)
    RunFolder.refuse_used(settings.out)
    setup = set_up(settings, job, world.size)
    description = provenance.describe_run(setup, world, job.objects)
    label = re.sub(r".*:", "", settings.algorithm)  # of a user's algorithm, its class
    folder = stack.enter_context(RunFolder.create(settings.out, label))
    with folder.before_the_first_round():
        write_json(folder.settings, description)
    return setup, folder


def _resume(
    world: World, job: Job, stack: contextlib.ExitStack
) -> tuple[Setup, RunFolder] | dict[str, Any]:
    folder = RunFolder(Path(job.options["resume"]))
    folder.refuse_other(job.options.get("out"))
    if ComparisonFolder(folder.path).grid.exists():
        raise InputError(f"{folder.path} holds a comparison; go on with compare --resume")
    saved = read_saved(folder, job.options)
    if not folder.finished:
        stack.enter_context(folder)
    if folder.finished:  # perhaps by the job that held the lock until now
        return folder.read(folder.summary) | {"folder": str(folder.path)}
    return set_up_again(saved, job, world.size), folder


def _stopped(
    reason: str, done: int | None, rounds: int | None, folder: str | None, world: World
) -> dict[str, Any]:
    """Return the summary of a stop. In the set-up there are no rounds, and perhaps no folder."""
    progress = {"reason": reason, "round": done, "rounds": rounds, "folder": folder}
    resume = folder and f"{launcher_words(world.size)} --resume {shlex.quote(folder)}"
    return {"format": FORMAT, "status": "stopped"} | progress | {"resume": resume}


class Coordinator:
    def __init__(
        self, world: World, setup: Setup, folder: RunFolder, stopper: Stopper, began: float
    ) -> None:
        self._world, self._setup, self._folder, self._stopper = world, setup, folder, stopper
        self._environment = environment = Environment(setup, world.hosts, folder.checkpoints)
        self.checkpointer = Checkpointer(folder.checkpoints, setup, environment, world)
        self.checkpointer.restore()
        with folder.before_the_first_round():
            self.checkpointer.reserve_space()
        self.plan = dataclasses.replace(setup.plan, done=environment.done)
        if self.plan.done:
            log.info("resuming after round %d of %d", self.plan.done, self.plan.horizon)
            environment.replay()
        for warning in setup.warnings:
            log.warning("%s", warning)
        self._stopped_by: str | None = None
        self._setup_seconds = monotonic() - began
        self._progress = Progress("round", self.plan.horizon, self.plan.done)
        self._has_played = False
        self._timeline = folder.timeline(self.checkpointer.measurements.launches + 1)
        self._rounds_in_timeline = 0

    def close(self) -> None:
        self.checkpointer.close()

    def begin_window(self, records: Floats) -> Order:
        """Fill in the next records, unless the order is to stop. A launch plays at least once."""
        if self._has_played and not self._stopped_by:
            fault = self.checkpointer.fault
            self._stopped_by = "a failed write" if fault else self._stopper.reason()
        if self._stopped_by:
            return Order.STOP
        self._environment.draw(records)
        return Order.SAVE if self.checkpointer.due() else Order.PLAY

    def end_window(self, records: Floats, replies: Floats, samples: Samples | None) -> None:
        signal = self._environment.take(records, replies, samples)
        if signal == FAILED:
            self._stopped_by = "a fault"
        elif signal:
            self._stopper.signal = signal
        self.checkpointer.flush()
        self._progress.update(self._environment.done)
        self._has_played = True

    def settle(self) -> None:
        self._environment.score()

    def save(self, figures: list[RankFigures], parts: Iterable[State]) -> None:
        last = bool(self._stopped_by) or self._environment.done == self.plan.horizon
        self.checkpointer.save(figures, parts, last=last)
        if len(figures[0].timeline) > self._rounds_in_timeline:
            self._rounds_in_timeline = len(figures[0].timeline)
            with self.checkpointer.noting_faults():
                write_timeline(self._timeline, [one.timeline for one in figures], self._world.hosts)

    def finish(self) -> dict[str, Any]:
        """Write the results of a run that is complete, or say how to resume one that is not."""
        folder, fault, horizon = self._folder, self.checkpointer.fault, self.plan.horizon
        if not self._stopped_by:
            measured, seconds = self.checkpointer.measurements, self._setup_seconds
            try:
                with stoppable(self._reason_to_stop_solving, after_seconds=_QUICK_SOLVE_SECONDS):
                    return write_results(folder, self._setup, self._environment, measured, seconds)
            except Stopped as stop:
                self._stopped_by, fault = str(stop), None
            except OSError as error:
                fault = error
        saved = self.checkpointer.saved_round
        summary = _stopped(str(self._stopped_by), saved, horizon, str(folder.path), self._world)
        if fault:
            raise RunError(
                f"cannot write in {folder.path}: {fault.strerror or fault}. The run is saved up to "
                f"round {saved} of {horizon}; make room and go on with: {summary['resume']}"
            )
        return summary

    def _reason_to_stop_solving(self) -> str | None:
        """A launch with only the solve to do ignores the clock, or no launch would ever end it."""
        return self._stopper.reason() if self._has_played or self._stopper.signal else None
