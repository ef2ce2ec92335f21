"""A dry run: a run's own loop and environment, without its folder, checkpoints and results."""

from __future__ import annotations

import contextlib
import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path
from time import perf_counter
from typing import TYPE_CHECKING

import numpy as np

from mpi_dopbc.arrays import Floats, State
from mpi_dopbc.comm.transport.world import World
from mpi_dopbc.results.measurements import RankFigures
from mpi_dopbc.runner.diagnostics import Samples
from mpi_dopbc.runner.loop import FAILED, Loop, Order
from mpi_dopbc.runner.plan import Plan
from mpi_dopbc.runner.stopping import Stopper

if TYPE_CHECKING:
    from mpi_dopbc.runner.setup import Setup

SAMPLE_EVERY = 8  # rounds between samples of the diagnostics, as in a run of the default length


class DryRun:
    """Takes the coordinator's place in the loop. Its attributes are filled in on rank 0 alone.

    Attributes:
        setup: That of the run.
        marks: The clock at the end of each window.
        figures: What each rank measured.
    """

    setup: Setup

    def __init__(self, stopper: Stopper) -> None:
        self._stopper, self._failed = stopper, False
        self.marks: list[float] = []
        self.figures: list[RankFigures] = []

    def play(self, world: World, set_up: Callable[[], Setup]) -> None:
        """Play the run that rank 0 sets up. An InputError or RunError is raised on every rank."""

        def begin() -> Plan:
            from mpi_dopbc.runner.environment import Environment  # slow to import

            self.setup = set_up()
            scratch = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            self._environment = Environment(self.setup, world.hosts, scratch)
            return self.setup.plan

        with contextlib.ExitStack() as stack, np.errstate(all="ignore"):
            loop = Loop(world, world.on_root(begin), None if world.rank else self)
            stack.enter_context(contextlib.closing(loop)).play(self._stopper)

    def has_seen_enough(self) -> bool:
        """Return whether to stop before the horizon."""
        return self._stopper.reason() is not None

    def begin_window(self, records: Floats) -> Order:
        if self._failed or self.has_seen_enough():
            return Order.STOP
        self._environment.draw(records)
        return Order.PLAY

    def end_window(self, records: Floats, replies: Floats, samples: Samples | None) -> None:
        signal = self._environment.take(records, replies, samples)
        if signal == FAILED:
            self._failed = True
        elif signal:
            self._stopper.signal = signal
        for journal in self._environment.journals.values():
            if journal.due:
                journal.flush()
        self.marks.append(perf_counter())

    def settle(self) -> None:
        pass

    def save(self, figures: list[RankFigures], parts: Iterable[State]) -> None:
        self.figures = figures
