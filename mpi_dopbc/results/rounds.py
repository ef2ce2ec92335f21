"""`rounds.csv` and `actions.npy`, written a batch at a time so that any horizon fits in memory.

A run's `rounds.csv`, kept so that it can be read later, whatever becomes of the run's folder.
"""

from __future__ import annotations

import itertools
import os
import shutil
import tempfile
import weakref
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from mpi_dopbc.arrays import Floats, milestones
from mpi_dopbc.files.writing import replacing

# What the environment logs for each round. NaN marks a round that was not sampled.
LOGGED = ("cost", "violation", "net_violation", "consensus_error", "dual")
COLUMNS = ("round", "cost", "hindsight_cost", "regret", *LOGGED[1:])
_SAMPLED = slice(COLUMNS.index("consensus_error"), COLUMNS.index("dual") + 1)


@dataclass
class Series:
    """What the summary needs from the rounds."""

    rounds: int
    cost: float = 0.0
    hindsight_cost: float | None = None
    consensus_error: dict[str, float] | None = None
    marks: dict[int, dict[str, float]] = field(default_factory=dict)  # a few rows, by round

    def at(self, divisor: int) -> dict[str, float]:
        """Return the row of round T / divisor."""
        return self.marks[max(1, self.rounds // divisor)]

    def averages(self) -> list[dict[str, Any]]:
        """Return the regret and the violation a round, up to T / 100, T / 10 and T."""
        rows = {int(row["round"]): row for row in map(self.at, (100, 10, 1))}
        return [
            {
                "round": t,
                "regret": None if self.hindsight_cost is None else row["regret"] / t,
                "violation": row["violation"] / t,
            }
            for t, row in rows.items()
        ]


def write_rounds(
    path: Path,
    logged: Iterable[Floats],
    hindsight_costs: Iterator[Floats] | None,
    rounds: int,
    least_costs: Iterator[Floats] | None = None,
) -> Series:
    """Write the table from batches of rounds, which may differ in length between the sources.

    `least_costs` are those of each round's own optimum, and add the column `dynamic_regret`.
    """
    series, marks = Series(rounds), {max(1, rounds // divisor) for divisor in (100, 10, 4, 2, 1)}
    done, cost, best, least = 0, np.zeros(1), np.zeros(1), np.zeros(1)
    fixed, moving = map(_one_by_one, (hindsight_costs, least_costs))
    columns = COLUMNS if least_costs is None else (*COLUMNS, "dynamic_regret")
    deltas = np.zeros(3)  # their number, their sum, and the last
    with replacing(path) as file:
        file.write(",".join(columns) + "\n")
        for log in logged:
            count = len(log)
            hindsight = np.fromiter(fixed, float, count)
            cost, best = cost[-1] + np.cumsum(log[:, 0]), best[-1] + np.cumsum(hindsight)
            table = np.c_[
                done + 1 + np.arange(count), log[:, 0], hindsight, cost - best, log[:, 1:]
            ]
            if least_costs is not None:
                least = least[-1] + np.cumsum(np.fromiter(moving, float, count))
                table = np.c_[table, cost - least]
            file.write(_lines(table))
            for t in marks.intersection(range(done + 1, done + count + 1)):
                series.marks[t] = dict(zip(columns, table[t - done - 1].tolist(), strict=True))
            errors = log[:, LOGGED.index("consensus_error")]
            if len(sampled := errors[~np.isnan(errors)]):
                deltas[:] = deltas[0] + len(sampled), deltas[1] + sampled.sum(), sampled[-1]
            done += count
    series.cost = float(cost[-1])
    if hindsight_costs is not None:
        series.hindsight_cost = float(best[-1])
    if deltas[0]:
        series.consensus_error = {"mean": deltas[1] / deltas[0], "final": deltas[2]}
    return series


def _one_by_one(batches: Iterable[Floats] | None) -> Iterator[float]:
    if batches is None:
        return itertools.repeat(np.nan)
    return itertools.chain.from_iterable(batch.ravel().tolist() for batch in batches)


def read_rounds(path: Path, thin_from: int | None = None) -> dict[str, Floats]:
    """Return the columns of a `rounds.csv` that this version knows, with NaN for an empty cell.

    Args:
        path: The file.
        thin_from: The number of its rounds, if a few of them are enough. Then only the rows of
            its `milestones` are parsed, and at most as many again of the rounds that were sampled.

    Raises:
        ValueError: If the file is damaged.
    """
    with path.open("rb") as file:
        names = file.readline().strip().decode().split(",")
        if names[: len(COLUMNS)] != list(COLUMNS):
            raise ValueError(f"its columns are not {', '.join(COLUMNS)}")
        known = {name: names.index(name) for name in (*COLUMNS, "dynamic_regret") if name in names}
        lines = enumerate(file, 1) if thin_from is None else _thinned(file, thin_from)
        rows = (_parse(line, t, len(names), known.values()) for t, line in lines)
        table = np.fromiter(rows, np.dtype((float, len(known))))
    return dict(zip(known, table.T, strict=True))


def _thinned(lines: Iterable[bytes], rounds: int) -> Iterator[tuple[int, bytes]]:
    wanted, next_sample, t, line = set(milestones(rounds).tolist()), 0.0, 0, b""
    for t, line in enumerate(lines, 1):
        if not line.endswith(b"\n"):
            break
        if t >= next_sample and any(line.rstrip().split(b",")[_SAMPLED]):
            next_sample = t + rounds / len(wanted)
        elif t not in wanted:
            continue
        yield t, line
    if t != rounds or not line.endswith(b"\n"):
        raise ValueError(f"it does not end with the whole of round {rounds:,}")


def _parse(line: bytes, t: int, width: int, places: Iterable[int]) -> list[float]:
    cells = line.strip().split(b",")
    if len(cells) != width or float(cells[0] or "nan") != t:
        raise ValueError(f"line {t + 1:,} is not the row of round {t:,}")
    return [float(cells[place] or "nan") for place in places]


def write_actions(path: Path, batches: Iterable[Floats], rounds: int, dimension: int) -> None:
    header = {"descr": "<f8", "fortran_order": False, "shape": (rounds, dimension)}
    with replacing(path, binary=True) as file:
        np.lib.format.write_array_header_1_0(file, header)
        for batch in batches:
            file.write(batch.tobytes())


def _lines(table: Floats) -> str:
    line = "%d" + ",%r" * (table.shape[1] - 1) + "\n"
    return (line * len(table) % tuple(table.ravel().tolist())).replace("nan", "")


class UnreadRounds:
    """A temporary copy of the file, which goes when this object does. It pickles as the columns."""

    def __init__(self, path: Path) -> None:
        descriptor, name = tempfile.mkstemp(prefix="mpi_dopbc-", suffix=".csv")
        os.close(descriptor)
        self.path = Path(name)
        weakref.finalize(self, _remove, self.path, os.getpid())
        shutil.copyfile(path, self.path)

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (read_rounds(self.path),)


class ReadOnFirstUse:
    """A field of a dataclass that may be given `UnreadRounds`, and gives their columns."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __set__(self, holder: object, value: object) -> None:
        vars(holder)[self._name] = None if value is self else value

    def __get__(self, holder: object, owner: type) -> dict[str, Floats] | None:
        if holder is None:
            return None
        if isinstance(unread := vars(holder)[self._name], UnreadRounds):
            vars(holder)[self._name] = read_rounds(unread.path)
        return vars(holder)[self._name]


def _remove(path: Path, owner: int) -> None:
    if os.getpid() == owner:  # a forked child must leave it to its parent
        path.unlink(missing_ok=True)
