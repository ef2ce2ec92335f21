"""Write files, such as CSV and JSON, so that each appears whole or not at all."""

from __future__ import annotations

import contextlib
import csv
import json
import math
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import IO, Any


def write_json(path: Path, document: Any) -> None:
    with replacing(path) as file:
        file.write(to_json(document))


def write_csv(path: Path, columns: Sequence[str], rows: Iterable[Mapping[str, Any]]) -> None:
    """Write a table in which no text can become a spreadsheet formula. None is an empty cell."""
    with replacing(path) as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(columns)
        for row in rows:
            cells = (row.get(column) for column in columns)
            writer.writerow(
                escape_formula(cell) if isinstance(cell, str) else cell for cell in cells
            )


@contextlib.contextmanager
def replacing(path: Path, *, binary: bool = False) -> Iterator[IO[Any]]:
    """Yield a file that takes the place of `path` once all of it is on the disk."""
    partial = path.with_name(path.name + ".partial")
    try:
        with (
            partial.open("wb") if binary else partial.open("w", -1, "utf-8", "replace", "") as file
        ):
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def to_json(document: Any) -> str:
    """Return strict JSON. It has no infinity, so that is written as the string "inf"."""
    return json.dumps(plain(document), indent=2, allow_nan=False) + "\n"


def plain(value: Any) -> Any:
    """Return `value` as it will be after a trip through a JSON file."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else str(value)
    return value if value is None or isinstance(value, int) else str(value)


def escape_formula(label: str) -> str:
    """Return `label`, after an apostrophe if a spreadsheet would take it for a formula."""
    risky = label.startswith(("\t", "\r", "\n")) or label.lstrip().startswith(("=", "+", "-", "@"))
    return "'" + label if risky else label
