"""Where a rank's time goes, in memory that does not grow with the horizon."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from time import perf_counter

import numpy as np

from mpi_dopbc.results.measurements import PHASES, QUANTILES

# A round's duration, and the channel's running totals of posting and waiting after it.
Lap = tuple[float, float, float]

_EDGES = np.geomspace(1e-8, 1e5, 3000)  # seconds; each bin is 1% wide
_WARM_UP = 100  # rounds, or a tenth of a shorter launch
_PENDING = 1024


class Stopwatch:
    """Keeps a histogram of seconds a round for each phase.

    Each round is appended to `laps`. The rest of a window's time is the environment's, and is
    spread evenly over the window.
    """

    def __init__(self, rounds: int) -> None:
        self.laps: list[Lap] = []
        self._windows: list[tuple[int, float]] = []  # where each ends in `laps`, and its duration
        self._to_skip = min(_WARM_UP, rounds // 10)
        self._counts = np.zeros((len(PHASES), len(_EDGES) + 1), np.int64)
        self._totals, self._maxima = np.zeros((2, len(PHASES)))
        self._channel = np.zeros((1, 2))
        self._mark = self._loop_seconds = self._saving_seconds = 0.0

    def start(self) -> None:
        self._mark = perf_counter()

    def end_window(self) -> None:
        began, self._mark = self._mark, perf_counter()
        self._loop_seconds += self._mark - began
        self._windows.append((len(self.laps), self._mark - began))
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

    def _fold(self) -> None:
        if not self._windows:
            return
        laps, (ends, durations) = np.array(self.laps), np.array(self._windows).T
        self.laps.clear()
        self._windows.clear()
        posting, waiting = np.diff(laps[:, 1:], axis=0, prepend=self._channel).T
        self._channel = laps[-1:, 1:]
        lengths = np.diff(ends, prepend=0).astype(np.intp)
        outside = durations - np.add.reduceat(laps[:, 0], np.cumsum(lengths) - lengths)
        environment = np.repeat(outside / lengths, lengths)
        seconds = np.array([laps[:, 0] - posting - waiting, posting, waiting, environment])
        seconds, self._to_skip = seconds[:, self._to_skip :], max(0, self._to_skip - len(laps))
        self._totals += seconds.sum(axis=1)
        self._maxima = np.maximum(self._maxima, seconds.max(axis=1, initial=0))
        for counts, values in zip(self._counts, seconds, strict=True):
            counts += np.bincount(np.searchsorted(_EDGES, values), minlength=len(counts))
