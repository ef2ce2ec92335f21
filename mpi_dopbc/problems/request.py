"""What a problem's builder is given, and what it returns."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpi_dopbc.arrays import Floats
from mpi_dopbc.errors import InputError
from mpi_dopbc.files.limits import MAX_BELIEF_BYTES
from mpi_dopbc.problems.model import History, Model
from mpi_dopbc.problems.streams import Stream
from mpi_dopbc.validators import number, read_value

if TYPE_CHECKING:
    from mpi_dopbc.network.topology import Topology


@dataclass(frozen=True)
class Request:
    # Call it with the number of agents where the data fixes that, and else with None.
    topology: Callable[[int | None], Topology]
    data: Path | None = None
    seed: int = 0
    columns: Mapping[str, Any] = field(default_factory=dict)  # --data-columns


@dataclass(frozen=True)
class Review:
    """What a problem has to say about a finished run."""

    facts: dict[str, Any] = field(default_factory=dict)  # further keys of the summary
    warnings: list[str] = field(default_factory=list)


def _no_review(best_action: Floats | None, history: History) -> Review:
    return Review()


@dataclass(frozen=True)
class Instance:
    model: Model
    stream: Stream
    topology: Topology
    notes: list[str] = field(default_factory=list)  # what was assumed
    warnings: list[str] = field(default_factory=list)
    source: Path | None = None  # the file that holds a user's class
    # Called with the best fixed action, if there is one, and the records of all the rounds.
    review: Callable[[Floats | None, History], Review] = _no_review


def bounded(name: str, value: Any, least: float, most: float = math.inf) -> float:
    """Return a `--param` that must be a finite number within these bounds."""
    wanted = f"a number from {least} to {most}" if most < math.inf else f"a number, {least} or more"
    accept = number(wanted, lambda x: least <= x <= most and math.isfinite(x))
    return read_value(f"--param {name}", value, accept)


def bounded_count(name: str, value: Any, least: int, most: int) -> int:
    """Return a `--param` that must be a whole number within these bounds."""
    accept = number(
        f"a whole number from {least} to {most}", lambda x: least <= x <= most and x.is_integer()
    )
    return int(read_value(f"--param {name}", value, accept))


def refuse_data(request: Request) -> None:
    if request.data is not None:
        raise InputError(
            f"this problem takes no --data; name the --problem that {request.data} is for"
        )


def check_memory(rows: int, width: int) -> None:
    """Refuse a run in which one rank would hold too many rows of this many numbers."""
    if 8 * rows * width > MAX_BELIEF_BYTES:
        raise InputError(
            f"a rank would hold {rows:,} rows of {width:,} numbers, which is over the limit of "
            f"{MAX_BELIEF_BYTES >> 30} GiB of belief memory; use more ranks or a smaller problem"
        )
