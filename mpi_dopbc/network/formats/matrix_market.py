"""Matrix Market: a square matrix whose entries off the diagonal are links between nodes 1..N."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from pathlib import Path

from mpi_dopbc.files.roles import Roles
from mpi_dopbc.files.text import quoted
from mpi_dopbc.network.attributes import to_number
from mpi_dopbc.network.draft import Draft, is_integer
from mpi_dopbc.network.formats.entries import add_entries

OPENING = r"\s*%+\s*MatrixMarket"

_VALUES = {"pattern": 0, "real": 1, "double": 1, "integer": 1, "unsigned-integer": 1, "complex": 2}
_BANNER = re.compile(
    rf"{OPENING}\s+matrix\s+(coordinate|array)\s+({'|'.join(_VALUES)})"
    r"[ \t]*(general|symmetric|skew-symmetric|hermitian|(?=\n))",
    re.I,
)
_OTHERWISE = "; if the file only lists links, use --topology-format edge-list"


def read(text: str, path: Path, roles: Roles) -> Draft:
    draft = Draft(path, chosen=roles.chosen)
    if not (banner := _BANNER.match(text)):
        example = "%%MatrixMarket matrix coordinate real general"
        raise draft.error(f"expected a banner such as `{example}`{_OTHERWISE}", 1)
    layout, field, symmetry = (word.lower() for word in banner.groups())
    is_sparse, is_general = layout == "coordinate", symmetry in ("general", "")
    draft.unmarked = is_general
    lines = [
        (number, line)
        for number, line in enumerate(text.split("\n"), 1)
        if line.strip() and not line.lstrip().startswith("%")
    ]
    size, count = _read_sizes(lines[0] if lines else (1, ""), is_sparse, draft)
    skip = 1 if symmetry == "skew-symmetric" else 0
    if not is_sparse:
        count = size * size if is_general else size * (size + 1) // 2 - skip * size
    if len(lines) - 1 != count:
        raise draft.error(f"{count} entries are declared, but {len(lines) - 1} follow", lines[0][0])

    places = _column_major(size, is_general, skip)
    entries: list[tuple[int, int, float]] = []
    unused = 0
    for number, line in lines[1:]:
        words = line.split()
        if is_sparse:
            indices, words = words[:2], words[2:]
            if len(indices) < 2 or not all(is_integer(i) and 0 < int(i) <= size for i in indices):
                raise draft.error(f"expected a row and a column from 1 to {size}", number)
        i, j = (int(indices[0]) - 1, int(indices[1]) - 1) if is_sparse else next(places)
        parts = [1.0] if field == "pattern" else [to_number(word) for word in words]
        if field == "pattern":
            unused += bool(words)
        elif len(parts) != _VALUES[field] or not math.isfinite(sum(parts)):
            raise draft.error(f"expected one finite {field} value in {quoted(line)}", number)
        if any(parts):
            entries.append((i, j, math.hypot(*parts) if field == "complex" else parts[0]))
    if unused:
        draft.notes.append(f"ignored {unused} value(s), since the banner says `pattern`")
    if is_sparse and len(entries) < count:
        draft.notes.append(f"dropped {count - len(entries)} listed zero(s)")
    add_entries(
        draft, [str(node) for node in range(1, size + 1)], entries, symmetric=not is_general
    )
    return draft


def _read_sizes(numbered: tuple[int, str], is_sparse: bool, draft: Draft) -> tuple[int, int]:
    number, words = numbered[0], numbered[1].split()
    if len(words) != (3 if is_sparse else 2) or not all(map(is_integer, words)):
        raise draft.error(f"expected the matrix's size{_OTHERWISE}", number)
    rows, columns, *count = map(int, words)
    if rows != columns:
        raise draft.error(f"a graph's matrix is square, not {rows} x {columns}", number)
    draft.check_size(rows, sum(count))
    return rows, sum(count)


def _column_major(size: int, is_general: bool, skip: int) -> Iterator[tuple[int, int]]:
    return ((i, j) for j in range(size) for i in range(0 if is_general else j + skip, size))
