"""The readers log what they had to assume. A run keeps that for its summary."""

from __future__ import annotations

import contextlib
import logging
from collections.abc import Iterator

log = logging.getLogger("mpi_dopbc.files")


@contextlib.contextmanager
def held_warnings() -> Iterator[list[str]]:
    """Yield a list that takes each of the readers' warnings once, in place of the log."""
    held: list[str] = []

    def hold(record: logging.LogRecord) -> bool:
        if record.getMessage() not in held:
            held.append(record.getMessage())
        return False

    log.addFilter(hold)
    try:
        yield held
    finally:
        log.removeFilter(hold)
