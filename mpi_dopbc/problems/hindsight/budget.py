"""The limit on a solve's work or time, and its progress line."""

from __future__ import annotations

import math
from collections.abc import Iterator
from time import monotonic

from mpi_dopbc.arrays import Floats
from mpi_dopbc.errors import RunError
from mpi_dopbc.problems.model import History
from mpi_dopbc.progress import Progress

# The default limits: passes over the rounds, and multiplications in the bundle method's steps.
MOST_PASSES, MOST_OPERATIONS = 10_000, 1e11


class ExhaustedError(RunError):
    """The solve has reached its limit, which the message names."""


class Budget:
    """Counts the work of a solve. The clock can end it only if the user gave `seconds`."""

    def __init__(self, history: History, seconds: float | None) -> None:
        self.gap = math.inf  # the error bound so far, for the progress line
        self._history, self._seconds, self._began = history, seconds, math.inf
        self._passes, self._operations = 0, 0.0
        self._progress = Progress("solving for the best fixed action: pass")
        self._next_update = 0.0

    def start(self) -> None:
        """Apply the limit from now on. It is for the general solve alone."""
        self._began = min(self._began, monotonic())

    def history(self) -> Iterator[Floats]:
        """Go through the records once, in batches so small that the solve can end promptly."""
        self._passes += 1
        for records in self._history():
            size = len(records) if self._began == math.inf else 128
            for first in range(0, len(records), size):
                self.spend()
                yield records[first : first + size]

    def used(self) -> float:
        """Return the share of the limit that has been used."""
        if self._seconds is None:
            return max(self._passes / MOST_PASSES, self._operations / MOST_OPERATIONS)
        return max(monotonic() - self._began, 0) / self._seconds

    def spend(self, operations: float = 0) -> None:
        """Count the work and show progress. Raise `Stopped` or `ExhaustedError` to end it."""
        self._operations += operations
        if (now := monotonic()) >= self._next_update:
            remark = "--no-hindsight would skip that"
            if self._began < math.inf:
                remark = f"{self.used():.0%} of its limit is used; {remark}"
            if self.gap < math.inf:
                remark = f"at most {self.gap:.2g} a round above the optimum; {remark}"
            self._progress.update(self._passes, remark)
            self._next_update = now + 0.1
        if self._began < math.inf and self.used() > 1:
            if self._seconds is None:
                raise ExhaustedError("it reached its limit of work (--hindsight-seconds lifts it)")
            raise ExhaustedError(f"its time limit of {self._seconds:.3g} s ran out")
