"""A bounded number of the rows of `rounds.csv`, read in one pass."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from mpi_dopbc.arrays import Floats
from mpi_dopbc.report.reading import blaming, number_or_nan
from mpi_dopbc.results.rounds import COLUMNS

POINTS = 500  # even, so that round T / 2 is among those kept
_SAMPLED = slice(COLUMNS.index("consensus_error"), COLUMNS.index("dual") + 1)


def read_series(path: Path, rounds: int) -> dict[str, Floats]:
    """Return each column at evenly spaced rounds and at evenly spaced samples, with NaN for none.

    Only the rows that are kept are parsed. There are at most 2 `POINTS` + 1 of them.
    """
    wanted = {max(1, rounds * point // POINTS) for point in range(POINTS + 1)}
    rows, next_sample, t, line = [], 0.0, 0, b""
    with blaming(path), path.open("rb") as file:
        names = file.readline().strip().decode().split(",")
        if names[: len(COLUMNS)] != list(COLUMNS):
            raise ValueError(f"its columns are not {', '.join(COLUMNS)}")
        for t, line in enumerate(file, 1):
            if t >= next_sample and any(line.rstrip().split(b",")[_SAMPLED]):
                next_sample = t + rounds / POINTS
            elif t not in wanted:
                continue
            rows.append(_parse(line, t, len(names)))
        if t != rounds or not line.endswith(b"\n"):
            raise ValueError(f"it does not end with the whole of round {rounds:,}")
    return dict(zip(COLUMNS, np.array(rows).T, strict=True))


def _parse(line: bytes, t: int, width: int) -> list[float]:
    cells = line.strip().split(b",")
    if len(cells) != width or number_or_nan(cells[0]) != t:
        raise ValueError(f"line {t + 1:,} is not the row of round {t:,}")
    return [number_or_nan(cell) for cell in cells[: len(COLUMNS)]]
