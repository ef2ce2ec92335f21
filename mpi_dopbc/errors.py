"""The errors with which a command fails, and the wording that their messages share."""

from __future__ import annotations

import contextlib
import difflib
import traceback
from collections.abc import Iterable, Iterator
from typing import Any

INTERRUPTED = 130  # the exit status after a second SIGINT


class InputError(ValueError):
    """A bad option or file. The message names the cause; the exit status is 2."""


class NotApplicableError(InputError):
    """The algorithm does not apply to this problem or take this option; `compare` skips it."""


class RunError(RuntimeError):
    """A run that began and could not go on. The exit status is 1."""


class RoundsError(RunError):
    """A fault of the algorithm or the problem in the rounds. Every rank raises the same one.

    One fault can cause others, so the earliest counts. `moment` is the rounds whose exchanges
    were over when it came.
    """

    def __init__(self, message: str, moment: float = 0.0) -> None:
        super().__init__(message)
        self.moment = moment


class RowError(Exception):
    """A fault in one row of a batch. The caller knows which agent or round the row stands for.

    `row` is None if the batch failed as a whole.
    """

    def __init__(self, row: Any, cause: str) -> None:
        super().__init__(cause)
        self.row = row


class MisuseError(ValueError):
    """A user's algorithm asked for something that cannot be given. The message says why."""


@contextlib.contextmanager
def rows_from(first: int) -> Iterator[None]:
    """Let a RowError in a part of a batch name its row in the whole. The part begins at `first`."""
    try:
        yield
    except RowError as error:
        error.row += first
        raise


def explain(error: BaseException, filename: str | None = None) -> str:
    """Return one line on `error`, with the innermost place in `filename` or else anywhere."""
    if isinstance(error, InputError | RunError | RowError):
        return str(error)
    frames = traceback.extract_tb(error.__traceback__)
    frames[:] = [frame for frame in frames if frame.filename == filename] or frames
    cause = f"{type(error).__name__}: {error}"
    if not frames:
        return cause
    file = frames[-1].filename  # code that came from another rank has lost its file's name
    return f"{cause} ({'' if file.startswith('<') else file + ', '}line {frames[-1].lineno})"


def unknown(kind: str, name: str, choices: Iterable[str]) -> InputError:
    """Return the error for a mistyped name: its nearest matches, or else the first choices."""
    spelled = {choice.lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(name.lower(), spelled, n=3)
    if nearest:
        hint = "did you mean " + " or ".join(spelled[match] for match in nearest) + "?"
    elif spelled:
        shown = list(spelled.values())
        hint = "choose from " + ", ".join(shown[:12]) + (", ..." if len(shown) > 12 else "")
    else:
        hint = "there are none"
    return InputError(f"unknown {kind} {name!r}; {hint}")


def listing(noun: str, numbers: Iterable[int]) -> str:
    """Return "rank 3", or "ranks 1, 2, 5", cut short where there are many."""
    ordered = sorted(numbers)
    shown = ", ".join(map(str, ordered[:8])) + (", ..." if len(ordered) > 8 else "")
    return f"{noun}{'' if len(ordered) == 1 else 's'} {shown}"


def complaint(message: object) -> str:
    """Return the line on standard error with which a command fails."""
    return f"mpi_dopbc: error: {message}\n"
