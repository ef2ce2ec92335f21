"""A bounded number of the rows of `rounds.csv`, read in one pass."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from mpi_dopbc.arrays import Floats
from mpi_dopbc.report.reading import blaming, number_or_nan
from mpi_dopbc.results.rounds import COLUMNS

POINTS = 500  # even, so that round T / 2 is among those kept


def read_series(path: Path, rounds: int) -> dict[str, Floats]:
    """Return each column at evenly spaced rounds and at evenly spaced samples, with NaN for none.

    Only the rows that are kept are parsed. There are at most 2 `POINTS` + 1 of them.
    """
    wanted = {max(1, rounds * point // POINTS) for point in range(POINTS + 1)}
    rows, next_sample, t, line = [], 0.0, 0, b""
    with blaming(path), path.open("rb") as file:
        if file.readline().strip().decode() != ",".join(COLUMNS):
            raise ValueError(f"its columns are not {', '.join(COLUMNS)}")
        for t, line in enumerate(file, 1):
            if t >= next_sample and not line.endswith(b",,\n"):  # the last two cells are sampled
                next_sample = t + rounds / POINTS
            elif t not in wanted:
                continue
            rows.append(_parse(line, t))
        if t != rounds or not line.endswith(b"\n"):
            raise ValueError(f"it does not end with the whole of round {rounds:,}")
    return dict(zip(COLUMNS, np.array(rows).T, strict=True))


def _parse(line: bytes, t: int) -> list[float]:
    cells = [number_or_nan(cell) for cell in line.strip().split(b",")]
    if len(cells) != len(COLUMNS) or cells[0] != t:
        raise ValueError(f"line {t + 1:,} is not the row of round {t:,}")
    return cells
