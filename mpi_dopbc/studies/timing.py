"""A dry run: a run's own loop and environment, without its folder, checkpoints and results.

Time whole rounds, in a dry run that lasts as long as it is given.

Time the neighbour exchange alone, in the manner of the OSU benchmarks.
"""

from __future__ import annotations

import contextlib
import dataclasses
import math
import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path
from time import perf_counter
from typing import TYPE_CHECKING

import numpy as np

from mpi_dopbc.arrays import Floats, State
from mpi_dopbc.comm.conditions import Conditions
from mpi_dopbc.comm.exchange import open_exchange
from mpi_dopbc.comm.exchange.base import ExchangeContext
from mpi_dopbc.comm.links import Links, Neighbourhood
from mpi_dopbc.comm.messages import Rows
from mpi_dopbc.comm.transport.world import World
from mpi_dopbc.results.measurements import RankFigures
from mpi_dopbc.runner.diagnostics import Samples
from mpi_dopbc.runner.job import Job
from mpi_dopbc.runner.launch import Loop
from mpi_dopbc.runner.plan import FAILED, Order, Plan
from mpi_dopbc.runner.stopping import Stopper
from mpi_dopbc.settings import Settings

if TYPE_CHECKING:
    from mpi_dopbc.runner.setup import Setup

SAMPLE_EVERY = 8  # rounds between samples of the diagnostics, as in a run of the default length

_ENDLESS = 10**9  # rounds; the clock ends the run
_STRETCH = 128  # rounds: the feedback is drawn for this many at a time, so fewer are no fair sample

_WARM_UP = 10  # exchanges
_BATCHES = 9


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


def time_round(world: World, settings: Settings, seconds: float) -> float:
    """Return the seconds a round of this run takes, timed for about `seconds` after one window."""
    run = _TimedRun(seconds)
    run.play(world, lambda: _set_up(settings, world.size))
    return world.on_root(lambda: seconds_a_round(run.marks, run.setup.plan.window))


def seconds_a_round(marks: list[float], window: int) -> float:
    """Return the median over stretches of rounds, given the time at the end of each window."""
    stretches = np.diff(marks).reshape(-1, _windows_a_stretch(window))
    return float(np.median(stretches.mean(axis=1))) / window


def _windows_a_stretch(window: int) -> int:
    return -(-_STRETCH // window)


def _set_up(settings: Settings, ranks: int) -> Setup:
    from mpi_dopbc.runner.setup import set_up  # only rank 0 pays for NetworkX

    setup = set_up(dataclasses.replace(settings, rounds=_ENDLESS), Job({}), ranks)
    if settings.window != "auto":
        return setup
    window = min(_STRETCH, 2 ** (setup.plan.window.bit_length() - 1))  # so it divides a stretch
    return dataclasses.replace(setup, plan=dataclasses.replace(setup.plan, window=window))


class _TimedRun(DryRun):
    """Stops after the first whole stretch that ends later than so many seconds."""

    def __init__(self, seconds: float) -> None:
        super().__init__(Stopper())
        self._seconds = seconds

    def has_seen_enough(self) -> bool:
        timed = self.marks[:: _windows_a_stretch(self.setup.plan.window)]
        return bool(timed) and timed[-1] - timed[0] > self._seconds


def time_exchange(world: World, links: Links, width: int, seconds: float) -> float:
    """Return the seconds of one exchange of `width` numbers an agent, timed for about `seconds`.

    The channel is the one that DOPBC's averaging opens. A batch of exchanges takes as long as its
    slowest rank, and the median batch counts, so that a burst of noise does not.
    """
    context = ExchangeContext(world, Neighbourhood(links, world.rank), Conditions(), horizon=1)
    channel = open_exchange(context, Rows(width)).channel

    def batch(count: int) -> float:
        world.barrier()
        began = perf_counter()
        for _ in range(count):
            channel.swap()
        return _slowest(world, perf_counter() - began) / count

    with contextlib.closing(channel):
        quickest = min(batch(_WARM_UP) for _ in range(3))
        count = max(_WARM_UP, math.ceil(seconds / _BATCHES / quickest))
        return float(np.median([batch(count) for _ in range(_BATCHES)]))


def _slowest(world: World, seconds: float) -> float:
    most = world.gather(np.array([seconds]), [1] * world.size).max(initial=0)
    shared = np.array([most])
    world.broadcast(shared)
    return float(shared[0])
