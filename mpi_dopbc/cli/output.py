"""Standard output: one JSON document, or a few lines for people. Only rank 0 prints.

Standard output and standard error may be closed or full without ending the command. A run that is
saved must still exit with the status that says so, or no scheduler requeues it.
"""

from __future__ import annotations

import argparse
import contextlib
import errno
import os
import sys
import textwrap
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, TextIO, cast

from mpi_dopbc.files.writing import to_json

if TYPE_CHECKING:  # it imports NumPy, which must wait until the threads are chosen
    from mpi_dopbc.comm.transport.world import World


def show(
    arguments: argparse.Namespace,
    world: World,
    document: Any,
    lines: Callable[[Any], Iterable[str]],
) -> None:
    """Print the document on rank 0: as JSON under --json, and else as its `lines`."""
    if world.rank == 0:
        text = to_json(document) if arguments.json else "\n".join(lines(document)) + "\n"
        encoding = sys.stdout.encoding or "utf-8"
        sys.stdout.write(text.encode(encoding, "replace").decode(encoding))
        sys.stdout.flush()


def users_output(arguments: argparse.Namespace) -> contextlib.AbstractContextManager[object]:
    """Under --json, send what a user's code prints to standard error."""
    return contextlib.redirect_stdout(sys.stderr if arguments.json else sys.stdout)


def labelled(label: str, text: object) -> str:
    return f"  {label:<15} {text}"


def wrapped(text: str, indent: int = 2) -> list[str]:
    return textwrap.wrap(
        text, 100, initial_indent=" " * indent, subsequent_indent=" " * (indent + 2)
    )


def results_line(folder: str) -> str:
    report = Path(folder, "report.html")
    return labelled("results", report if report.exists() else folder)


@contextlib.contextmanager
def forgiving_streams() -> Iterator[ForgivingStream]:
    """Replace both streams by forgiving ones, and yield standard output."""
    output = ForgivingStream(sys.stdout or _stand_in_for_closed(1))
    errors = ForgivingStream(sys.stderr or _stand_in_for_closed(2))
    with (
        contextlib.redirect_stdout(cast(TextIO, output)),
        contextlib.redirect_stderr(cast(TextIO, errors)),
    ):
        try:
            yield output
        finally:
            output.finish()
            errors.finish()


def describe_fault(fault: OSError) -> str:
    cause = "it is closed" if fault.errno == errno.EBADF else fault.strerror or fault
    return f"cannot write to standard output: {cause}"


class ForgivingStream:
    """A text stream that notes the first `fault` in writing, instead of raising it."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream
        self.fault: OSError | None = None

    def write(self, text: str) -> int:
        with self._noting_faults():
            self._stream.write(text)
        return len(text)

    def flush(self) -> None:
        with self._noting_faults():
            self._stream.flush()

    def finish(self) -> None:
        """Flush, and drop what cannot be written, or Python tries again and exits with 120."""
        self.flush()
        if self.fault:
            with contextlib.suppress(OSError):
                _open_null(self._stream.fileno(), os.O_WRONLY)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    @contextlib.contextmanager
    def _noting_faults(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self.fault = self.fault or error


def _stand_in_for_closed(descriptor: int) -> TextIO:
    """Return a stream on which writes fail. It also keeps a run's files off this descriptor."""
    _open_null(descriptor, os.O_RDONLY)
    return os.fdopen(descriptor, "w", closefd=False)


def _open_null(descriptor: int, mode: int) -> None:
    opened = os.open(os.devnull, mode)
    if opened != descriptor:
        os.dup2(opened, descriptor)
        os.close(opened)
