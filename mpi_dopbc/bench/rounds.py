"""Time whole rounds: a run's own loop and environment, without its folder and its results."""

from __future__ import annotations

import contextlib
import dataclasses
import tempfile
from pathlib import Path
from time import perf_counter
from typing import TYPE_CHECKING

import numpy as np

from mpi_dopbc.arrays import Floats
from mpi_dopbc.engine.diagnostics import Samples
from mpi_dopbc.engine.loop import Loop, Order
from mpi_dopbc.engine.plan import Plan
from mpi_dopbc.engine.stopping import Stopper
from mpi_dopbc.settings import Settings
from mpi_dopbc.setup.job import Job
from mpi_dopbc.transport.world import World

if TYPE_CHECKING:
    from mpi_dopbc.environment.environment import Environment

_ENDLESS = 10**9  # rounds; the timekeeper ends the run
_STRETCH = 128  # rounds: the feedback is drawn for this many at a time, so fewer are no fair sample


def time_round(world: World, settings: Settings, seconds: float) -> float:
    """Return the seconds a round of this run takes, timed for about `seconds` after one window."""
    timekeeper: _Timekeeper | None = None

    def begin() -> Plan:
        nonlocal timekeeper
        from mpi_dopbc.environment.environment import Environment  # only rank 0 pays for NetworkX
        from mpi_dopbc.setup.build import set_up

        setup = set_up(dataclasses.replace(settings, rounds=_ENDLESS), Job({}), world.size)
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        plan = setup.plan
        if settings.window == "auto":  # the nearest below that divides a stretch
            window = min(_STRETCH, 2 ** (plan.window.bit_length() - 1))
            plan = dataclasses.replace(plan, window=window)
        timekeeper = _Timekeeper(
            Environment(dataclasses.replace(setup, plan=plan), world.hosts, scratch),
            plan.window,
            seconds,
        )
        return plan

    with contextlib.ExitStack() as stack:
        plan = world.on_root(begin)
        with contextlib.closing(Loop(world, plan, timekeeper)) as loop:
            loop.play(Stopper())
    return world.on_root(
        lambda: seconds_a_round(timekeeper.marks, plan.window) if timekeeper else 0
    )


def seconds_a_round(marks: list[float], window: int) -> float:
    """Return the median over stretches of rounds, given the time at the end of each window."""
    stretches = np.diff(marks).reshape(-1, _windows_a_stretch(window))
    return float(np.median(stretches.mean(axis=1))) / window


def _windows_a_stretch(window: int) -> int:
    return -(-_STRETCH // window)


class _Timekeeper:
    """Stands in for the coordinator: it saves nothing, and stops after the last whole stretch."""

    def __init__(self, environment: Environment, window: int, seconds: float) -> None:
        self._environment, self._seconds = environment, seconds
        self._stretch = _windows_a_stretch(window)
        self.marks: list[float] = []

    def begin_window(self, records: Floats) -> Order:
        timed = self.marks[:: self._stretch]
        if timed and timed[-1] - timed[0] > self._seconds:
            return Order.STOP
        self._environment.draw(records)
        return Order.PLAY

    def end_window(self, records: Floats, replies: Floats, samples: Samples | None) -> None:
        self._environment.take(records, replies, samples)
        self.marks.append(perf_counter())

    def settle(self) -> None:
        pass

    def save(self, figures: object, parts: object) -> None:
        pass
