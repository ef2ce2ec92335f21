"""Requests to stop, by signal or by the clock. They are noted here and acted on between windows."""

from __future__ import annotations

import signal
import threading
from time import monotonic
from typing import Any, Self

_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)


class Stopper:
    """While entered, notes these signals instead of dying of them. A second SIGINT interrupts."""

    def __init__(self, max_seconds: float | None = None) -> None:
        self.signal = 0
        self._deadline = None if max_seconds is None else monotonic() + max_seconds
        self._previous: dict[int, Any] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            self._previous = {number: signal.signal(number, self._note) for number in _SIGNALS}
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, handler or signal.SIG_DFL)

    def reason(self) -> str | None:
        """Return why the job should stop now, if it should."""
        if self.signal:
            return signal.Signals(self.signal).name
        if self._deadline is not None and monotonic() > self._deadline:
            return "--max-seconds"
        return None

    def _note(self, number: int, _: object) -> None:
        if number == self.signal == signal.SIGINT:
            raise KeyboardInterrupt
        self.signal = number
