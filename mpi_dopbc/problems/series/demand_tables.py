"""Demands in a table: a column a pair, a row a pair and time, or one square matrix."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING

import numpy as np

from mpi_dopbc.arrays import Floats, Ints
from mpi_dopbc.errors import InputError
from mpi_dopbc.files.cells import is_counting, is_name
from mpi_dopbc.files.clock import clock_columns, read_clock
from mpi_dopbc.files.delimited import Sheet
from mpi_dopbc.files.roles import Roles, named
from mpi_dopbc.files.table import Table, as_table
from mpi_dopbc.files.text import error_at
from mpi_dopbc.network.formats.adjacency import read_matrix
from mpi_dopbc.network.formats.edge_columns import NAME_THE_ENDS, given_ends
from mpi_dopbc.network.formats.edge_ends import without_fraction
from mpi_dopbc.network.formats.edge_header import named_ends
from mpi_dopbc.problems.series.rounds import Pair, check_size

if TYPE_CHECKING:
    from mpi_dopbc.network.topology import Topology

_ARROW = re.compile(r"\s*(?:->|>|→)\s*")
_VALUE = re.compile(r"\b(value|demand|volume|traffic|trips|flow|rate|bw|bytes|[kmg]?bps)\b")


def read_demand_table(
    sheet: Sheet, topology: Topology, roles: Roles, notes: list[str]
) -> tuple[list[Pair], Floats]:
    """Return the pairs in order, and their volumes with a row a round."""
    if "source" not in roles.chosen and _is_matrix(sheet, topology.size):
        return _read_square(sheet, topology)
    table = as_table(sheet)
    if ends := given_ends(table, roles) or _unnamed_ends(table):
        return _read_long(table, ends, topology, roles, notes)
    columns = _value_columns(table, roles)
    is_bare = table.header is None or is_counting([table.header[column] for column in columns])
    by_pair = (_bare_pairs if columns and is_bare else _named_pairs)(
        table, columns, topology, roles
    )
    pairs = sorted(pair for pair in by_pair if pair[0] != pair[1])
    return pairs, table.numbers([by_pair[pair] for pair in pairs], minimum=0)


def _is_matrix(sheet: Sheet, size: int) -> bool:
    """Whether the same labels stand above and beside, or each node has a row and a column."""
    top, *rest = (row.cells[: row.width] for row in sheet.rows)
    if len(top) > 2 and rest and set(top[1:]) == {row[0] for row in rest}:
        return True
    last = sheet.rows[-1]
    if (
        named_ends(top, surely=True)
        or any(map(_ARROW.search, top))
        or any(map(is_name, last.cells[1:]))
    ):
        return False
    return {len(sheet.rows), last.width} <= {size, size + 1} and last.width != size * size


def _read_square(sheet: Sheet, topology: Topology) -> tuple[list[Pair], Floats]:
    labels, matrix = read_matrix(sheet, minimum=0)
    try:
        agents = [topology.agent(label) for label in labels] if labels else _in_order(topology)
    except InputError as error:
        raise error_at(sheet.path, str(error)) from None
    if not len(set(agents)) == len(agents) == len(matrix):
        raise error_at(sheet.path, "the matrix needs one row and one column for each node")
    volumes = {(agents[i], agents[j]): matrix[i, j] for i, j in np.argwhere(matrix) if i != j}
    return sorted(volumes), np.array([[volumes[pair] for pair in sorted(volumes)]])


def _in_order(topology: Topology) -> list[int]:
    if not topology.ordered:
        raise InputError(
            f"bare numbers need an order of the nodes, and {topology.name} is an edge list of "
            "names, which fixes none. Number its nodes, or name these columns SRC>DST"
        )
    return list(range(topology.size))


def _unnamed_ends(table: Table) -> tuple[int, int] | None:
    """Without a header, `[time] source target value` is plain where the nodes have names."""
    ends = table.width - 3, table.width - 2
    is_long = (
        not table.header
        and table.width in (3, 4)
        and all(is_name(table.row(0)[end]) for end in ends)
    )
    return ends if is_long else None


def _read_long(
    table: Table, ends: tuple[int, int], topology: Topology, roles: Roles, notes: list[str]
) -> tuple[list[Pair], Floats]:
    free = [column for column in roles.unclaimed(table) if column not in ends]
    parts = clock_columns(table, free)
    if not table.header and table.width == 4 and ends == (1, 2) and 0 in free:
        parts.setdefault(0, "time")
    numeric = [column for column in free if column not in parts and table.is_numeric(column)]
    value = roles.column(table, "value", named(table, numeric, _VALUE.search) or numeric)
    if value is None:
        raise roles.doubt(table, "no column holds the demands", "value=COLUMN")
    volumes = table.numbers([value], minimum=0)[:, 0]
    clock = read_clock(table, parts, roles)
    times, rounds = np.unique(
        clock.instants() if clock else np.zeros(len(table)), return_inverse=True
    )
    sources, targets = (_agents(table, column, topology) for column in ends)
    rows = np.flatnonzero((sources != targets) & (volumes > 0))
    keys, places = np.unique((sources * topology.size + targets)[rows], return_inverse=True)
    check_size(table.path, len(times), len(keys))
    result = np.zeros((len(times), len(keys)))
    np.add.at(result, (rounds[rows], places), volumes[rows])

    unused = [c for c in free if c != value and c not in parts]
    if repeats := len(rows) - np.count_nonzero(result):
        if unused and "time" not in roles.chosen:
            cause = "a pair has several rows in one round, and another column may tell them apart"
            raise roles.doubt(
                table, f"{cause} (ignore=COLUMN adds them up)", "time=COLUMN", column=unused[0]
            )
        notes.append(f"demands: added {repeats} row(s) to others of the same pair and time")
    when = f"a round for each time in column {table.name(clock.column)}" if clock else "one round"
    notes.append(f"demands: column {table.name(value)}, with {when}; a pair without a row is 0")
    return [divmod(key, topology.size) for key in keys.tolist()], result


def _agents(table: Table, column: int, topology: Topology) -> Ints:
    cells, agents = table.cells(column), {}
    for cell in dict.fromkeys(cells):
        try:
            agents[cell] = topology.agent(without_fraction(cell))
        except InputError as error:
            raise table.error(str(error), cells.index(cell), column) from None
    return np.array([agents[cell] for cell in cells])


def _value_columns(table: Table, roles: Roles) -> list[int]:
    """Return the columns that hold demands, rather than the time of each row or a remark."""
    free = roles.unclaimed(table)
    if chosen := roles.columns(table, "value"):
        return chosen
    if table.header is None:
        columns = [column for column in free if column or table.is_numeric(0)]
    else:
        others = [column for column in free if not _ARROW.search(table.header[column])]
        skipped = {*clock_columns(table, others), *(c for c in others if not table.is_numeric(c))}
        columns = [column for column in free if column not in skipped]
    if 0 not in columns:
        table.check_last_row_is_timed()
    return columns


def _named_pairs(
    table: Table, columns: list[int], topology: Topology, roles: Roles
) -> dict[Pair, int]:
    by_pair: dict[Pair, int] = {}
    has_pairs = any(map(_ARROW.search, table.header or []))
    for column in columns:
        ends = _ARROW.split(table.name(column))
        if len(ends) != 2:
            cause = "a column of demands is named SRC>DST"
            words = ("ignore=COLUMN",) if has_pairs else (*NAME_THE_ENDS, "value=COLUMN")
            cause += "" if has_pairs else ", unless each row is one pair's"
            raise roles.doubt(table, cause, *words, column=column)
        try:
            pair = topology.agent(ends[0]), topology.agent(ends[1])
        except InputError as error:
            raise table.error(str(error), column=column) from None
        if by_pair.setdefault(pair, column) != column:
            raise table.error("an earlier column has the same two nodes", column=column)
    return by_pair


def _bare_pairs(
    table: Table, columns: list[int], topology: Topology, roles: Roles
) -> dict[Pair, int]:
    n = topology.size
    if len(columns) != n * n:
        cause = (
            f"{len(columns)} bare numbers a row, but the {n} nodes of {topology.name} need {n * n} "
            f"for a matrix in each row, or {n} rows of {n}. Or each row is one pair's"
        )
        raise roles.doubt(table, cause, *NAME_THE_ENDS, "value=COLUMN")
    try:
        _in_order(topology)
    except InputError as error:
        raise table.error(str(error)) from None
    return {divmod(place, n): column for place, column in enumerate(columns)}
