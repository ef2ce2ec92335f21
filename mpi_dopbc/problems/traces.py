"""Tables with a row for each step of time: traffic demands, and the loads of homes."""

from __future__ import annotations

import re
from collections.abc import Mapping
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from mpi_dopbc.arrays import Floats
from mpi_dopbc.errors import InputError
from mpi_dopbc.files.assumptions import log
from mpi_dopbc.files.cells import is_counting, is_name, is_number, plain_name, read_number
from mpi_dopbc.files.table import Table, read_table
from mpi_dopbc.files.text import quoted
from mpi_dopbc.network.formats.tntp import is_trips, read_trips

if TYPE_CHECKING:
    from mpi_dopbc.network.topology import Topology

Pair = tuple[int, int]
HOURS = 24

_ARROW = re.compile(r"\s*(?:->|>|→)\s*")
_HOUR = re.compile(r"hours?|hr|hourof(day|year)")
_CLOCK = re.compile(
    rf"{_HOUR.pattern}|unnamed:\d+|id|index|round|step|slot|period|year|month|week|day|minute"
    r"|weekday|dayof(week|month|year)|date|time|datetime|timestamp|timestep"
)
_ODD_STEPS = 0.01  # the share that summer time and a few gaps explain
_TIME_OF_DAY = re.compile(r"(?<!\d)(\d\d?):(\d\d)")


class Demands(NamedTuple):
    pairs: list[Pair]  # (source, target), in order
    volumes: Floats  # a row a round
    are_tntp: bool = False


def read_demands(
    path: Path, topology: Topology, roles: Mapping[str, Any], notes: list[str]
) -> Demands:
    if is_trips(path):
        if not (trips := read_trips(path, topology)):
            raise InputError(f"{path}: there is no trip between two different zones")
        return Demands(*as_one_row(trips), are_tntp=True)
    table = read_table(path)
    columns = _value_columns(table)
    is_bare = table.header is None or is_counting([table.header[column] for column in columns])
    by_pair = (_bare_pairs if columns and is_bare else _named_pairs)(table, columns, topology)
    pairs = sorted(pair for pair in by_pair if pair[0] != pair[1])
    if not pairs:
        raise table.error("there is no demand between two different nodes")
    return Demands(pairs, table.numbers([by_pair[pair] for pair in pairs], minimum=0))


def as_one_row(demands: Mapping[Pair, float]) -> tuple[list[Pair], Floats]:
    pairs = sorted(demands)
    return pairs, np.array([[demands[pair] for pair in pairs]], dtype=float)


def read_loads(path: Path) -> tuple[Floats, Floats, list[str]]:
    """Return the prices (days x hours), the loads (days x hours x homes) and the homes' names."""
    table = read_table(path)
    names = table.header or []
    prices = [i for i, name in enumerate(names) if re.match("price|tariff", plain_name(name))]
    homes = [column for column in _value_columns(table) if column not in prices]
    if len(prices) != 1 or not homes:
        raise table.error("a load table has one column named price, and a column for each home")
    for column, name in enumerate(map(_stem, names)):
        if column not in homes and column not in prices:
            _check_hourly(table, column, name)
        elif re.fullmatch("(grand)?total(load)?|sum|mean|average", name):
            raise table.error("this column would count as a home; delete it", column=column)
    loads = table.numbers(homes, minimum=0)
    if len(table) % HOURS:
        raise table.error(f"{len(table)} rows are not whole days of {HOURS} hours", len(table) - 1)
    tariff = table.numbers(prices).reshape(-1, HOURS)
    return tariff, loads.reshape(-1, HOURS, len(homes)), [names[column] for column in homes]


def _value_columns(table: Table) -> list[int]:
    """Return the columns that hold data, rather than the time of each row or a remark."""
    if table.header is None:
        columns = list(range(0 if table.is_numeric(0) else 1, table.width))
    else:
        columns = [
            column
            for column, name in enumerate(table.header)
            if _ARROW.search(name) or (table.is_numeric(column) and not _is_clock(table, column))
        ]
    if 0 not in columns:
        *times, last = table.cells(0)
        if times and (is_name(last) or not last) and all(t and not is_name(t) for t in times):
            message = f"{quoted(last)} is not a time; if this row sums up the others, delete it"
            raise table.error(message, len(times), 0)
    return columns


def _stem(name: str) -> str:
    """Return a column's name without its spelling and a unit in brackets."""
    return re.sub(r"[(\[].*|[-/.]", "", plain_name(name))


def _is_clock(table: Table, column: int) -> bool:
    """Go by the column's name or, where that leaves a doubt, by a day of equal steps."""
    name = _stem((table.header or [])[column])
    if _CLOCK.fullmatch(name) or (column == 0 and name in ("", "t")):
        return True
    day = table.cells(column)[:HOURS] if column == 0 or name == "t" or _CLOCK.match(name) else []
    if len(day) < HOURS or not all(map(is_number, day)):
        return False
    steps = {now - before for before, now in pairwise(map(read_number, day))}
    return len(steps) == 1 and min(steps) >= 1


def _check_hourly(table: Table, column: int, name: str) -> None:
    """Refuse a clock that runs in other steps, and warn of one that skips or repeats an hour."""
    cells = table.cells(column)
    times = [time for cell in cells if (time := _TIME_OF_DAY.search(cell))]
    if len(times) == len(cells) and len({time[0] for time in times}) > 1:  # not just dates
        minutes = np.array([60 * int(time[1]) + int(time[2]) for time in times])
    elif _HOUR.fullmatch(name) and all(re.fullmatch(r"\d{1,9}", cell) for cell in cells):
        hours = np.array([int(cell) for cell in cells])
        minutes = 60 * (hours if (hours % 100).any() else hours // 100)  # or 0000, 0100, ...
    else:
        return
    odd = np.abs(np.diff(minutes) % (12 * 60) - 60) > 5  # the clock may have AM and PM, or jitter
    if not odd.any():
        return
    row = int(odd.argmax()) + 1
    step = f"the clock goes from {quoted(cells[row - 1])} to {quoted(cells[row])}"
    if odd.mean() > _ODD_STEPS:
        advice = "a load table has a row an hour. If these rows are hourly, delete this column"
        raise table.error(f"{step}; {advice}", row, column)
    log.warning("%s", table.error(f"{step}; each row was taken for the next hour", row, column))


def _named_pairs(table: Table, columns: list[int], topology: Topology) -> dict[Pair, int]:
    by_pair: dict[Pair, int] = {}
    for column in columns:
        ends = _ARROW.split((table.header or [])[column])
        if len(ends) != 2:
            raise table.error("a column of demands is named SRC>DST", column=column)
        try:
            pair = topology.agent(ends[0]), topology.agent(ends[1])
        except InputError as error:
            raise table.error(str(error), column=column) from None
        if by_pair.setdefault(pair, column) != column:
            raise table.error("an earlier column has the same two nodes", column=column)
    return by_pair


def _bare_pairs(table: Table, columns: list[int], topology: Topology) -> dict[Pair, int]:
    n = topology.size
    if len(columns) != n * n:
        raise table.error(
            f"{len(columns)} bare numbers a row, but the {n} nodes of {topology.name} need "
            f"{n * n}: a whole matrix in each row. Or name the columns SRC>DST"
        )
    if not topology.ordered:
        raise table.error(
            f"bare numbers need an order of the nodes, and {topology.name} is an edge list of "
            "names, which fixes none. Number its nodes, or name these columns SRC>DST"
        )
    return {divmod(place, n): column for place, column in enumerate(columns)}
