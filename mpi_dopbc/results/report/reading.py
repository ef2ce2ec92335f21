"""Read a folder's tables and curves. Whatever is wrong with a file is one error that names it."""

from __future__ import annotations

import contextlib
import csv
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mpi_dopbc.arrays import Floats, milestones
from mpi_dopbc.errors import InputError
from mpi_dopbc.results.folder import RunFolder
from mpi_dopbc.results.measures import ROUND_MEASURES, Shown
from mpi_dopbc.results.rounds import read_rounds

Record = dict[str, Any]
Number = int | float
Columns = Mapping[str, Callable[[str], Any]]

Curves = dict[str, Floats]

_CURVES = [  # those that a study keeps of each run
    name for name, one in ROUND_MEASURES.items() if one.is_running or one.shown & Shown.CHARTS
]
_SUMMARY = {
    "rounds": int,
    "communication": {"bytes": int},
    "timing": {"virtual_seconds": (Number, None)},
}


@contextlib.contextmanager
def blaming(path: Path) -> Iterator[None]:
    """Turn an error inside into one that names this file."""
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from error
    except (ValueError, csv.Error) as error:
        raise InputError(f"{path} is damaged ({error})") from error


def read_rows(path: Path, columns: Columns) -> Iterator[Record]:
    """Yield these columns of each row of a CSV file, each converted by its function."""
    with blaming(path), path.open(encoding="utf-8", newline="") as file:
        rows = csv.reader(file)
        header = next(rows, [])
        if missing := [name for name in columns if name not in header]:
            raise ValueError(f"it has no column {missing[0]}")
        places = [(name, header.index(name), convert) for name, convert in columns.items()]
        for row in rows:
            if len(row) != len(header):
                raise ValueError(f"line {rows.line_num} has {len(row)} of {len(header)} cells")
            yield {name: convert(row[place]) for name, place, convert in places}


def number_or_nan(cell: str | bytes) -> float:
    return float(cell or "nan")


def read_series(folder: RunFolder, rounds: int) -> Curves:
    """Return the columns of `rounds.csv` at its `milestones`, and at as many sampled rounds."""
    with blaming(folder.rounds):
        return read_rounds(folder.rounds, thin_from=rounds)


def read_curves(folder: RunFolder) -> Curves:
    """Return `round`, the `_CURVES`, `bytes` and `emulated_seconds`. What a run lacks is NaN."""
    summary = folder.read(folder.summary, _SUMMARY)
    rounds, series = milestones(summary["rounds"]), read_series(folder, summary["rounds"])
    kept, unknown = np.isin(series["round"], rounds), np.full(len(rounds), np.nan)
    totals = {name: series[name][kept] if name in series else unknown for name in _CURVES}
    ends = {
        "bytes": summary["communication"]["bytes"],
        "emulated_seconds": summary["timing"]["virtual_seconds"] or np.nan,
    }
    if folder.traffic.exists():
        rows = list(read_rows(folder.traffic, dict.fromkeys(("round", *ends), number_or_nan)))
        with blaming(folder.traffic):
            if [row["round"] for row in rows] != rounds.tolist():
                raise ValueError(f"it lacks some of its {len(rounds)} rounds")
        spent = {name: np.array([row[name] for row in rows]) for name in ends}
    else:  # the first release kept only the totals
        spent = {name: end * rounds / rounds[-1] for name, end in ends.items()}
    return {"round": rounds.astype(float)} | totals | spent


def half_width(deviation: ArrayLike, seeds: int) -> Floats:
    """Return half the width of the 95% confidence interval of a mean, by Student's t.

    Args:
        deviation: The sample standard deviation over the seeds.
        seeds: Their number, which is at least 2.
    """
    from scipy.special import stdtrit

    return stdtrit(seeds - 1, 0.975) * np.asarray(deviation, dtype=float) / np.sqrt(seeds)
