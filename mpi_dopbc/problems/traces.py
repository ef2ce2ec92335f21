"""Tables with a row for each step of time: traffic demands, and the loads of homes."""

from __future__ import annotations

import re
from pathlib import Path
from typing import TYPE_CHECKING

from mpi_dopbc.arrays import Floats
from mpi_dopbc.errors import InputError
from mpi_dopbc.files.cells import plain_name
from mpi_dopbc.files.table import Table, read_table

if TYPE_CHECKING:
    from mpi_dopbc.network.topology import Topology

Pair = tuple[int, int]
HOURS = 24

_ARROW = re.compile(r"\s*(?:->|>|→)\s*")
_CLOCK = re.compile(
    r"(|unnamed:0|t|index|round|step|slot|period|year|month|day|hour|minute|date|time|datetime"
    r"|timestamp|timestep)(\W.*)?"
)


def read_demands(path: Path, topology: Topology) -> tuple[list[Pair], Floats]:
    """Return the (source, target) pairs in order, and their volumes with a row a round."""
    table = read_table(path)
    columns = _value_columns(table)
    named = _bare_pairs if table.header is None else _named_pairs
    by_pair = named(table, columns, topology)
    pairs = sorted(pair for pair in by_pair if pair[0] != pair[1])
    if not pairs:
        raise table.error("there is no demand between two different nodes")
    return pairs, table.numbers([by_pair[pair] for pair in pairs], minimum=0)


def read_loads(path: Path) -> tuple[Floats, Floats, list[str]]:
    """Return the prices (days x hours), the loads (days x hours x homes) and the homes' names."""
    table = read_table(path)
    names = table.header or []
    prices = [i for i, name in enumerate(names) if re.match("price|tariff", plain_name(name))]
    homes = [column for column in _value_columns(table) if column not in prices]
    if len(prices) != 1 or not homes:
        raise table.error("a load table has one column named price, and a column for each home")
    if (total := table.find("total", "sum")) is not None:
        raise table.error("this column would count as a home; delete it", column=total)
    loads = table.numbers(homes, minimum=0)
    if len(table) % HOURS:
        raise table.error(f"{len(table)} rows are not whole days of {HOURS} hours", len(table) - 1)
    tariff = table.numbers(prices).reshape(-1, HOURS)
    return tariff, loads.reshape(-1, HOURS, len(homes)), [names[column] for column in homes]


def _value_columns(table: Table) -> list[int]:
    """Return the columns that hold data, rather than the time of each row or a remark."""
    columns = list(range(table.width))
    if table.header is None:
        return columns if table.is_numeric(0) else columns[1:]
    return [
        column
        for column, name in enumerate(table.header)
        if _ARROW.search(name) or (table.is_numeric(column) and not _is_clock(name, column))
    ]


def _is_clock(name: str, column: int) -> bool:
    return bool(_CLOCK.fullmatch(plain_name(name))) and (bool(name) or column == 0)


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
