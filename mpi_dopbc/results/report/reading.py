"""Read a folder's files so that whatever is wrong with a file is one error that names it."""

from __future__ import annotations

import contextlib
import csv
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

from mpi_dopbc.errors import InputError

Record = dict[str, Any]
Number = int | float
Columns = Mapping[str, Callable[[str], Any]]


@contextlib.contextmanager
def blaming(path: Path) -> Iterator[None]:
    """Take a fault inside for a fault of this file."""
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
