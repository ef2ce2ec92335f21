"""A MATPOWER case: buses are nodes, and the branches and DC lines in service are links."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from pathlib import Path

from mpi_dopbc.files.text import line_at, quoted
from mpi_dopbc.network.draft import Draft, to_number

OPENING = r"(\s|%.*)*+(function[\s\[]+(mpc|baseMVA)\b|mpc\.\w+\s*=)"

_ISOLATED = 4  # the type of a bus that is cut off
_COMMENT = re.compile(r"^[ \t]*%\{[ \t]*$(?s:.*?)(^[ \t]*%\}|\Z)|[%#].*", re.M)
_OPERATOR = re.compile(r" ?([*/^]) ?| ([-+]) ")  # `1 / 3` is one cell, and `1 -3` is two


def read(text: str, path: Path) -> Draft:
    draft = Draft(path)
    code = _COMMENT.sub(lambda comment: "\n" * comment[0].count("\n"), text)
    isolated = set()
    for line, (bus, kind) in _rows(code, "bus", [1, 2], draft):
        if kind == _ISOLATED:
            isolated.add(bus)
        else:
            draft.add_node(f"{bus:.0f}", line=line)
    lines = list(_rows(code, "branch", [1, 2, 11, 6], draft))  # from, to, status, rateA
    lines += _rows(code, "dcline", [1, 2, 3, 11], draft)  # from, to, status, Pmax
    for line, (start, end, status, rating) in lines:
        if status and isolated.isdisjoint((start, end)):
            limit = {"capacity": rating} if 0 < rating < math.inf else {}  # 0 means no limit
            draft.add_link(f"{start:.0f}", f"{end:.0f}", limit, line=line)
    if isolated:
        draft.notes.append(f"dropped {len(isolated)} bus(es) that are marked as isolated")
    if dropped := len(lines) - len(draft.links):
        draft.notes.append(f"dropped {dropped} line(s) that are out of service")
    return draft


def _rows(
    code: str, name: str, columns: list[int], draft: Draft
) -> Iterator[tuple[int, list[float]]]:
    """Yield the line of each row of a matrix, and its numbers in these columns, counted from 1."""
    starts = list(re.finditer(rf"^[ \t]*(mpc\.)?{name}\s*=[\s.]*\[", code, re.M))
    if not starts and name == "dcline":  # few cases have any
        return
    if not starts:
        raise draft.error(f"there is no matrix `mpc.{name} = [`; a case is read, and never run")
    body, closed, _ = code[starts[-1].end() :].partition("]")  # the last assignment holds
    first = line_at(code, starts[-1].end())
    if not closed:
        raise draft.error(f"mpc.{name} never ends; is the file cut short?", first)
    for line, written in enumerate(re.sub(r"\.\.\..*\n", " ", body).split("\n"), first):
        for row in filter(str.strip, written.split(";")):
            cells = _OPERATOR.sub(r"\1\2", " ".join(row.split())).replace(",", " ").split()
            values = [to_number(cells[c - 1]) if c <= len(cells) else math.nan for c in columns]
            if any(map(math.isnan, values)):
                wanted = f"numbers in columns {', '.join(map(str, sorted(columns)))} of mpc.{name}"
                raise draft.error(f"expected {wanted}, not {quoted(row.strip())}", line)
            yield line, values
