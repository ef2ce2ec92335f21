"""The progress line and the time limit of a solve."""

from __future__ import annotations

import contextlib
import math
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from time import monotonic

from mpi_dopbc.arrays import Floats
from mpi_dopbc.errors import RunError
from mpi_dopbc.problems.model import History
from mpi_dopbc.progress import Progress

_RECORDS_AT_ONCE = 128  # between two looks at the clock


class OutOfTimeError(RunError):
    """The solve, or the part of it that is under way, has had its time."""


class Timer:
    """Counts the passes over the rounds, and says how the solve stands."""

    def __init__(self) -> None:
        self.seconds = math.inf
        self.error_bound = math.inf  # on the cost of a round, once the solver has one
        self._end, self._part_end, self._passes = math.inf, math.inf, 0
        self._progress = Progress("solving for the best fixed action: pass")
        self._next_update = 0.0

    def limit(self, seconds: float) -> None:
        """Allow this long from now."""
        self.seconds, self._end = seconds, monotonic() + seconds

    @contextlib.contextmanager
    def part(self, share: float) -> Iterator[None]:
        """End the work inside, without an error, when it has had this share of the time left."""
        self._part_end = monotonic() + share * (self._end - monotonic())
        try:
            with contextlib.suppress(OutOfTimeError):
                yield
        finally:
            self._part_end = math.inf

    def check(self) -> None:
        """Show progress, and raise `Stopped` or `OutOfTimeError` if it is time to end."""
        self._show(now := monotonic())
        if now > min(self._end, self._part_end):
            raise OutOfTimeError(f"it had no answer within its time limit of {self.seconds:.3g} s")

    def watched(self, history: History) -> History:
        """Return the history with progress shown at each batch, however late it is."""

        def one_pass() -> Iterator[Floats]:
            self._passes += 1
            for records in history():
                self._show(monotonic())
                yield records

        return one_pass

    def timed(self, history: History) -> History:
        """Return the history in small batches, with the time checked before each."""

        def one_pass() -> Iterator[Floats]:
            for records in history():
                for first in range(0, len(records), _RECORDS_AT_ONCE):
                    self.check()
                    yield records[first : first + _RECORDS_AT_ONCE]

        return one_pass

    def _show(self, now: float) -> None:
        if now < self._next_update:
            return
        self._next_update, remarks = now + 0.1, []
        if self.error_bound < math.inf:
            remarks.append(f"at most {self.error_bound:.2g} a round above the optimum")
        if self._end < math.inf:
            remarks.append(f"it ends within {max(self._end - now, 0):.0f} s")
        self._progress.update(self._passes, "; ".join([*remarks, "--no-hindsight would skip that"]))


class Waiting:
    """Counts the seconds, and heeds a stop, while a solver that cannot do so runs in a thread."""

    def __init__(self, what: str) -> None:
        self._progress, self._began = Progress(what), monotonic()

    def run(self, work: Callable[[], object]) -> None:
        """Do the work, and raise what it raises. After a stop it is left to end by itself."""
        outcome: Future[object] = Future()

        def do_work() -> None:
            try:
                outcome.set_result(work())
            except BaseException as error:  # a panic in Clarabel's Rust is no `Exception`
                outcome.set_exception(error)

        threading.Thread(target=do_work, daemon=True).start()
        while not wait([outcome], timeout=0.5).done:
            self._progress.update(int(monotonic() - self._began))
        outcome.result()
