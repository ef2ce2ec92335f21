"""The top of an edge list: whether it has a header, and which columns hold the links' ends."""

from __future__ import annotations

import re

from mpi_dopbc.files.cells import is_counting, is_name, is_number, plain_name
from mpi_dopbc.files.delimited import Row, Sheet
from mpi_dopbc.files.roles import Roles
from mpi_dopbc.network.attributes import is_link_attribute

_END_NAMES = [
    ("source", "target"),
    ("source", "destination"),
    ("source", "dest"),
    ("src", "dst"),
    ("src", "dest"),
    ("src", "tgt"),
    ("from", "to"),
    ("origin", "destination"),
    ("start", "end"),
    ("init", "term"),
    ("tail", "head"),
    ("sender", "receiver"),
    ("hv", "lv"),  # a transformer's two sides
]
_SHORT_END_NAMES = ["uv", "ij", "ab", "ft", "od", "01", "12"]  # which nodes may have too
_FILLER = re.compile(r"node|vertex|router|site|city|bus|zone|name|id|[-.:]")


def split_header(sheet: Sheet, roles: Roles) -> tuple[Row | None, list[Row]]:
    first, comment = sheet.rows[0], sheet.comment
    chosen = {plain_name(column) for column, _ in roles.chosen.values() if is_name(column)}
    if not chosen.isdisjoint(map(plain_name, first.cells)):
        return first, [row for row in sheet.rows if row.cells != first.cells]
    if first.width > 2 and not first.cells[0] and is_counting(first.cells[1 : first.width]):
        return first, sheet.rows[1:]
    if first.width > 1 and (not any(map(is_number, first.cells)) or _only_counts(first)):
        rest = [row for row in sheet.rows if row.cells != first.cells]  # joined files repeat it
        if _is_unmistakable(first.cells) or _is_likely_header(first, rest):
            return first, rest
    if comment and comment.width == sheet.rows[-1].width:
        ends = named_ends(comment.cells)
        if ends and abs(ends[0] - ends[1]) == 1:  # unlike in "links from Bonn to Mainz"
            return comment, sheet.rows
    return None, sheet.rows


def heads_only_links(header: Row, rows: int) -> bool:
    """Whether no matrix would have this header, as one might have `a,b,c` or `bus0,bus1,bus2`."""
    names = [name for name in header.cells if name]
    kinds = {re.sub(r"\d+|^[^t]$", "", name.lower()) for name in names}
    is_odd = len(kinds) > 1 and ("bus" in kinds or rows not in (len(names), len(names) - 1))
    return _is_unmistakable(header.cells) or (is_odd and named_ends(names) is not None)


def named_ends(names: list[str], *, surely: bool = False) -> tuple[int, int] | None:
    """Return the columns of the source and the target, if their names tell."""
    stems = ["" if is_number(name) else _FILLER.sub("", plain_name(name)) for name in names]
    named = [
        (stems.index(source), stems.index(target))
        for source, target in [*_END_NAMES, *([] if surely else map(tuple, _SHORT_END_NAMES))]
        if source in stems and target in stems
    ]
    return min(named, key=min, default=None)  # a later `start` and `end` are times


def _only_counts(row: Row) -> bool:
    return is_counting(row.cells[: row.width])


def _is_unmistakable(names: list[str]) -> bool:
    return bool(named_ends(names, surely=True)) or any(map(is_link_attribute, names[2:]))


def _is_likely_header(first: Row, rest: list[Row]) -> bool:
    """Whether a row reads like a header, and no link goes to the nodes that it would name."""
    if is_number(first.cells[0]):  # pandas' 0,1 above names
        return bool(rest) and not any(is_number(cell) for row in rest for cell in row.cells[:2])
    if not rest:
        return first.width > 2
    ends = set([cell for cell in first.cells if cell][:2])
    above_numbers = any(map(is_number, rest[0].cells[: first.width]))
    return bool(named_ends(first.cells) or above_numbers or _only_counts(first)) and all(
        ends.isdisjoint(row.cells) for row in rest
    )
