"""REPETITA's networks and demands, which name a node by its place in the list of nodes."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from pathlib import Path

from mpi_dopbc.files.text import error_at, line_at
from mpi_dopbc.network.draft import Draft, look_geographic, to_number

OPENING = r"(\s|#.*)*+NODES( +\d+)?\s+label\s+x\s+y\s"
DEMANDS_OPENING = r"(\s|#.*)*+DEMANDS( +\d+)?\s+label\s+src\s"

_FIELDS = {
    "NODES": "label x y",
    "EDGES": "label src dest weight bw delay",
    "DEMANDS": "label src dest bw",
}


def read(text: str, path: Path) -> Draft:
    draft = Draft(path)
    for index, (line, (label, x, y)) in enumerate(section(text, path, "NODES")):
        draft.add_node(str(index), {"label": label, "x": x, "y": y}, line)
    draft.geographic = look_geographic(draft.points.values())
    for line, (_, source, target, weight, rate, delay) in section(text, path, "EDGES"):
        values = {"weight": weight, "capacity_kbps": rate, "latency_us": delay}
        draft.add_link(source, target, values, one_way=True, line=line)
    return draft


def section(text: str, path: Path, name: str) -> Iterator[tuple[int, list[str]]]:
    """Yield the line and the fields of each row of a section."""
    start = re.search(rf"^[ \t]*{name}\b[ \t]*(\d{{0,12}})\s+label\s.*", text, re.M | re.I)
    if not start:
        raise error_at(path, f"there is no section {name}; is the file cut short?")
    count = 0
    for line, row in enumerate(text[start.end() :].split("\n"), line_at(text, start.end())):
        if not (fields := row.split()) or fields[0].startswith("#"):
            continue
        if fields[0].upper() in _FIELDS and len(fields) <= 2:
            break
        is_numeric = all(math.isfinite(to_number(field)) for field in fields[1:])
        if len(fields) != len(_FIELDS[name].split()) or not is_numeric:
            raise error_at(path, f"expected `{_FIELDS[name]}`, with numbers after the label", line)
        count += 1
        yield line, fields
    if start[1] and int(start[1]) != count:
        raise error_at(path, f"{start[1]} {name.lower()} are declared, but {count} follow")
