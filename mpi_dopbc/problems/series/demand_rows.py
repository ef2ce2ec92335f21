"""Demands in a long table: a row for each time, source and target."""

from __future__ import annotations

import re

import numpy as np

from mpi_dopbc.arrays import Floats, Ints
from mpi_dopbc.errors import InputError
from mpi_dopbc.files.cells import is_name
from mpi_dopbc.files.clock import read_clock
from mpi_dopbc.files.clock_columns import clock_columns
from mpi_dopbc.files.roles import Roles, named
from mpi_dopbc.files.table import Table
from mpi_dopbc.network.formats.edge_ends import without_fraction
from mpi_dopbc.network.topology import Topology
from mpi_dopbc.problems.series.rounds import Pair, check_size

_VALUE = re.compile(r"\b(value|demand|volume|traffic|trips|flow|rate|bw|bytes|[kmg]?bps)\b")


def unnamed_ends(table: Table) -> tuple[int, int] | None:
    """Without a header, `[time] source target value` is plain where the nodes have names."""
    ends = table.width - 3, table.width - 2
    is_long = (
        not table.header
        and table.width in (3, 4)
        and all(is_name(table.row(0)[end]) for end in ends)
    )
    return ends if is_long else None


def read_long_table(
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
    rounds, timing = _rounds(table, parts, roles)
    sources, targets = (_agents(table, column, topology) for column in ends)
    rows = np.flatnonzero((sources != targets) & (volumes > 0))
    keys, places = np.unique((sources * topology.size + targets)[rows], return_inverse=True)
    check_size(table.path, int(rounds.max()) + 1, len(keys))
    result = np.zeros((rounds.max() + 1, len(keys)))
    np.add.at(result, (rounds[rows], places), volumes[rows])

    unused = [c for c in free if c != value and parts.get(c, "index") == "index"]
    if repeats := len(rows) - np.count_nonzero(result):
        if unused and "time" not in roles.chosen:
            cause = "a pair has several rows in one round, and another column may tell them apart"
            raise roles.doubt(
                table, f"{cause} (ignore=COLUMN adds them up)", "time=COLUMN", column=unused[0]
            )
        notes.append(f"demands: added {repeats} row(s) to others of the same pair and time")
    notes.append(f"demands: column {table.name(value)}, in {timing}; a pair without a row is 0")
    return [divmod(key, topology.size) for key in keys.tolist()], result


def _rounds(table: Table, parts: dict[int, str], roles: Roles) -> tuple[Ints, str]:
    """Return each row's round, and how that was found."""
    columns = roles.columns(table, "time") or [c for c, part in parts.items() if part != "index"]
    if not columns:
        return np.zeros(len(table), int), "one round"
    labels = list(zip(*map(table.cells, columns), strict=True))
    places = {label: place for place, label in enumerate(dict.fromkeys(labels))}
    shown = ", ".join(map(table.name, columns))
    if clock := read_clock(table, parts, roles):
        times, rounds = np.unique(clock.instants(), return_inverse=True)
        is_sure = clock.midnights is not None and clock.readings is not None
        if is_sure or len(columns) == 1 or len(times) == len(places):  # else it missed a column
            return rounds, f"a round for each time in {shown}"
    rounds = np.array([places[label] for label in labels])
    return rounds, f"a round for each {shown}, in the file's order"


def _agents(table: Table, column: int, topology: Topology) -> Ints:
    cells, agents = table.cells(column), {}
    for cell in dict.fromkeys(cells):
        try:
            agents[cell] = topology.agent(without_fraction(cell))
        except InputError as error:
            raise table.error(str(error), cells.index(cell), column) from None
    return np.array([agents[cell] for cell in cells])
