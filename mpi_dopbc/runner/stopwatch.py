"""Where a rank's time goes, in memory that does not grow with the horizon."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from time import perf_counter

import numpy as np

from mpi_dopbc.arrays import Floats
from mpi_dopbc.results.overhead import PHASES, QUANTILES

_EDGES = np.geomspace(1e-8, 1e5, 3000)  # seconds; each bin is 1% wide
_WARM_UP = 100  # rounds, or a tenth of a shorter launch
_LAP = 5  # numbers
_PENDING = 1024 * _LAP


class Stopwatch:
    """Keeps a histogram of seconds a round for each phase.

    The loop adds five numbers to `laps` for each round: the clock when the round began, when it
    ended and when its exchange began, and the channel's running totals of posting and waiting. The
    rest of a window's time is the environment's, and is spread evenly over the window.

    Args:
        rounds: Those that this launch is to play.
        timeline: The rounds whose laps are kept for a timeline.
    """

    def __init__(self, rounds: range, timeline: range = range(0)) -> None:
        self.laps: list[float] = []
        self._next_round, self._timeline = rounds.start, timeline
        self._kept = [np.empty((0, 6))]
        self._windows: list[tuple[int, float]] = []  # where each ends in `laps`, and its duration
        self._to_skip = min(_WARM_UP, len(rounds) // 10)
        self._counts = np.zeros((len(PHASES), len(_EDGES) + 1), np.int64)
        self._totals, self._maxima = np.zeros((2, len(PHASES)))
        self._channel = np.zeros((1, 2))
        self._mark = self._started = self._loop_seconds = self._saving_seconds = 0.0

    def start(self) -> None:
        self._started = self._mark = perf_counter()

    def end_window(self) -> None:
        began, self._mark = self._mark, perf_counter()
        self._loop_seconds += self._mark - began
        self._windows.append((len(self.laps) // _LAP, self._mark - began))
        if len(self.laps) >= _PENDING:
            self._fold()

    @contextlib.contextmanager
    def saving(self) -> Iterator[None]:
        """Count the time inside towards the loop, but towards none of its phases."""
        began = perf_counter()
        yield
        seconds = perf_counter() - began
        self._mark += seconds
        self._loop_seconds += seconds
        self._saving_seconds += seconds

    def figures(self) -> dict[str, float]:
        """Return the timing columns of `ranks.csv`, in seconds."""
        self._fold()
        timed = int(self._counts[0].sum())
        figures = {
            "timed_rounds": timed,
            "loop_seconds": self._loop_seconds,
            "checkpoint_seconds": self._saving_seconds,
        }
        middles = np.r_[0, np.sqrt(_EDGES[1:] * _EDGES[:-1]), _EDGES[-1]]
        for phase, counts, total, most in zip(
            PHASES, self._counts, self._totals, self._maxima, strict=True
        ):
            figures[f"{phase}_seconds"] = float(total)
            for name, share in QUANTILES.items():
                middle = middles[np.searchsorted(np.cumsum(counts), share * timed)]
                figures[f"{phase}_{name}"] = float(min(middle, most))
            figures[f"{phase}_max"] = float(most)
        return figures

    def timeline(self) -> Floats:
        """Return a row for each kept round, as `write_timeline` takes it."""
        self._fold()
        return np.concatenate(self._kept)

    def _fold(self) -> None:
        if not self._windows:
            return
        laps, (ends, durations) = np.reshape(self.laps, (-1, _LAP)), np.array(self._windows).T
        self.laps.clear()
        self._windows.clear()
        posting, waiting = np.diff(laps[:, 3:], axis=0, prepend=self._channel).T
        self._channel, busy = laps[-1:, 3:], laps[:, 1] - laps[:, 0]
        rounds = self._next_round + np.arange(len(laps))
        self._next_round += len(laps)
        if (kept := (self._timeline.start <= rounds) & (rounds < self._timeline.stop)).any():
            self._kept.append(np.c_[rounds, laps[:, :3] - self._started, posting, waiting][kept])
        lengths = np.diff(ends, prepend=0).astype(np.intp)
        outside = durations - np.add.reduceat(busy, np.cumsum(lengths) - lengths)
        environment = np.repeat(outside / lengths, lengths)
        seconds = np.array([busy - posting - waiting, posting, waiting, environment])
        seconds, self._to_skip = seconds[:, self._to_skip :], max(0, self._to_skip - len(laps))
        self._totals += seconds.sum(axis=1)
        self._maxima = np.maximum(self._maxima, seconds.max(axis=1, initial=0))
        for counts, values in zip(self._counts, seconds, strict=True):
            counts += np.bincount(np.searchsorted(_EDGES, values), minlength=len(counts))
