"""Which columns of a table tell the time, and which part of it each one tells."""

from __future__ import annotations

import re
from collections.abc import Iterable

import numpy as np

from mpi_dopbc.files.cells import is_number, read_number
from mpi_dopbc.files.roles import words
from mpi_dopbc.files.table import Table
from mpi_dopbc.files.timestamps import is_timestamp

_PARTS = {  # the names of each part of a clock, without spaces
    "hour": r"(hours?|hr|stunde)(of(day|year)|ending|beginning|number)?|he",
    "time": r"(utc|local|unix|contact|start)?(date|time|datetime|timestamp|epoch)(utc|local)?"
    r"|ts|snapshots?|seconds?|zeit|datum|timeofday",
    "period": r"(settlement|trading|time)?(period|slot|interval|step)(id|no|number)?|round"
    r"|halfhour|quarterhour",
    "minute": r"minutes?(ofday)?",
    "day": r"day(of(month|year))?",
    "month": r"month",
    "week": r"week",
    "year": r"year",
    "index": r"|unnamed\d+|id|index|weekday|dayofweek",  # these tell no time
}
_BEGINS_LIKE_TIME = re.compile(
    "time|date|year|month|week|day|hour|hr|minute|period|slot|step|round|id|index"
)
_SAMPLE_ROWS = 24


def clock_columns(table: Table, columns: Iterable[int]) -> dict[int, str]:
    """Return those of `columns` that tell the time or only number the rows, each with its part."""
    return {column: part for column in columns if (part := part_of_clock(table, column))}


def part_of_clock(table: Table, column: int) -> str:
    """Go by the cells, then by the name, and where that leaves a doubt by a run of equal steps."""
    cells = table.cells(column, _SAMPLE_ROWS)
    header = table.header[column] if table.header else "?"
    name = words(re.sub(r"[(\[].*", "", header)).replace(" ", "")
    if 2 * sum(map(is_timestamp, cells)) > len(cells) and (
        not is_number(cells[0]) or re.search("dat[eu]|day|time", name)  # 20240301 may be a load
    ):
        return "timestamp"
    if not table.header:
        return ""
    bare = re.sub(r"(?<=time)(ms|s|sec|min|h)$|(?<=timestamp)(ms|s)$", "", name)
    for part, pattern in _PARTS.items():
        if re.fullmatch(pattern, bare) and (name or column == 0):
            return part
    if name == "t" and column == 0:
        return "time"
    may_be = column == 0 or name == "t" or _BEGINS_LIKE_TIME.match(name)
    may_be = may_be or re.fullmatch(r"1\d{9}(000)?", cells[0])  # since 1970
    if may_be and len(cells) == _SAMPLE_ROWS and all(map(is_number, cells)):
        steps = set(np.diff([read_number(cell) for cell in cells]))
        if len(steps) == 1 and (
            min(steps) >= 1 or (steps < {0.25, 0.5} and read_number(cells[0]) == 0)
        ):
            return "time"
    return ""
