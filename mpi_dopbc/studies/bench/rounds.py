"""Time whole rounds, in a dry run that lasts as long as it is given."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING

import numpy as np

from mpi_dopbc.comm.transport.world import World
from mpi_dopbc.runner.job import Job
from mpi_dopbc.runner.stopping import Stopper
from mpi_dopbc.settings import Settings
from mpi_dopbc.studies.bench.dry_run import DryRun

if TYPE_CHECKING:
    from mpi_dopbc.runner.setup import Setup

_ENDLESS = 10**9  # rounds; the clock ends the run
_STRETCH = 128  # rounds: the feedback is drawn for this many at a time, so fewer are no fair sample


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
