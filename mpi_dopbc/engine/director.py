"""Rank 0's side of a launch: open the run, order the windows, and see the results written."""

from __future__ import annotations

import contextlib
import dataclasses
import logging
import shlex
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from time import monotonic

from mpi_dopbc.arrays import Floats, Ints, State
from mpi_dopbc.engine import provenance
from mpi_dopbc.engine.environment import Environment
from mpi_dopbc.engine.finish import write_results
from mpi_dopbc.engine.job import Job, Summary
from mpi_dopbc.engine.keeper import Keeper
from mpi_dopbc.engine.loop import Order
from mpi_dopbc.engine.setup import Setup, set_up
from mpi_dopbc.engine.stopping import Stopper
from mpi_dopbc.errors import InputError, RunError
from mpi_dopbc.files.atomic import write_json
from mpi_dopbc.progress import Progress, Stopped
from mpi_dopbc.results.folder import FORMAT, ComparisonFolder, RunFolder
from mpi_dopbc.results.measurements import RankReport
from mpi_dopbc.settings import Settings
from mpi_dopbc.transport.world import World

log = logging.getLogger(__name__)


@contextlib.contextmanager
def open_run(world: World, job: Job, stopper: Stopper) -> Iterator[Director | Summary]:
    """Lock the run's folder and yield its director, or the summary of a run that is finished."""
    began = monotonic()
    if "resume" not in job.options:
        settings = Settings(**job.options)
        RunFolder.refuse_used(settings.out)
        setup = set_up(settings, job, world.size)
        description = provenance.describe_run(setup, world, job.objects)
        with RunFolder.create(settings.out, settings.algorithm) as folder:
            with folder.before_the_first_round():
                write_json(folder.settings, description)
            yield Director(world, setup, folder, stopper, began)
        return

    folder = RunFolder(Path(job.options["resume"]))
    folder.refuse_other(job.options.get("out"))
    if ComparisonFolder(folder.path).grid.exists():
        raise InputError(f"{folder.path} holds a comparison; go on with compare --resume")
    saved = provenance.read_saved(folder, job.options)
    with contextlib.nullcontext() if folder.finished else folder:
        if folder.finished:  # perhaps by the job that held the lock until now
            yield folder.read(folder.summary) | {"folder": str(folder.path)}
            return
        settings = provenance.inherit(saved, job.options, job.objects)
        provenance.check_files(provenance.files_of(saved, settings))
        setup = set_up(settings, job, world.size)
        provenance.check_same(saved, setup)
        setup = provenance.with_saved_choices(saved, setup)
        yield Director(world, setup, folder, stopper, began)


class Director:
    def __init__(
        self, world: World, setup: Setup, folder: RunFolder, stopper: Stopper, began: float
    ):
        self._world, self._setup, self._folder, self._stopper = world, setup, folder, stopper
        self._environment = Environment(setup, world.hosts, folder.checkpoints)
        self._keeper = Keeper(folder.checkpoints, setup.plan, self._environment, world)
        self._saved = self._keeper.restore()
        with folder.before_the_first_round():
            self._keeper.reserve_space()
        self.plan = dataclasses.replace(setup.plan, done=self._environment.done)
        if self.plan.done:
            log.info("resuming after round %d of %d", self.plan.done, self.plan.rounds)
            self._environment.replay()
        for warning in setup.warnings:
            log.warning("%s", warning)
        self._stopped_by: str | None = None
        self._setup_seconds = monotonic() - began
        self._progress = Progress("round", self.plan.rounds, self.plan.done)

    def saved_rows(self, wanted: Mapping[str, Ints]) -> dict[str, Floats]:
        assert self._saved is not None
        return self._saved.rows(wanted)

    def begin_window(self, records: Floats) -> Order:
        """Fill in the next records, unless the order is to stop. A launch plays at least once."""
        if self._environment.done > self.plan.done:
            self._stopped_by = "a failed write" if self._keeper.fault else self._stopper.reason()
            if self._stopped_by:
                return Order.STOP
        self._environment.deal(records)
        return Order.SAVE if self._keeper.due() else Order.PLAY

    def end_window(self, records: Floats, answers: Floats, samples: Floats | None) -> None:
        if signal := self._environment.score(records, answers, samples):
            self._stopper.signal = signal
        self._keeper.flush()
        self._progress.update(self._environment.done)

    def save(self, parts: Iterable[tuple[RankReport, State]]) -> None:
        last = bool(self._stopped_by) or self._environment.done == self.plan.rounds
        self._keeper.save(parts, last=last)

    def finish(self) -> Summary:
        """Write the results of a run that is complete, or say how to resume one that is not."""
        keeper, path = self._keeper, self._folder.path
        resume = f"{provenance.launcher_words(self._world.size)} --resume {shlex.quote(str(path))}"
        fault = keeper.fault
        if not self._stopped_by:
            try:
                return write_results(
                    self._folder,
                    self._setup,
                    self._environment,
                    keeper.measurements,
                    self._setup_seconds,
                    self._reason_to_stop_solving,
                )
            except Stopped as stop:
                self._stopped_by, fault = str(stop), None
            except OSError as error:
                fault = error
        if fault:
            raise RunError(
                f"cannot write in {path}: {fault.strerror or fault}. The run is saved up to round "
                f"{keeper.saved_round} of {self.plan.rounds}; make room and go on with: {resume}"
            )
        return {
            "format": FORMAT,
            "status": "stopped",
            "reason": self._stopped_by,
            "round": keeper.saved_round,
            "rounds": self.plan.rounds,
            "folder": str(path),
            "resume": resume,
        }

    def _reason_to_stop_solving(self) -> str | None:
        """A launch with only the solve to do ignores the clock, or no launch would ever end it."""
        played = self.plan.done < self.plan.rounds
        return self._stopper.reason() if played or self._stopper.signal else None
