"""The values in an edge list's other columns: capacities, latencies, directions and the like."""

from __future__ import annotations

from mpi_dopbc.files.cells import plain_name
from mpi_dopbc.files.roles import Choice, Roles, named
from mpi_dopbc.files.table import Table
from mpi_dopbc.files.text import quoted
from mpi_dopbc.network.attributes import (
    LINK_ATTRIBUTES,
    LINK_UNITS,
    Attribute,
    choose_keys,
    has_unit,
    to_number,
)
from mpi_dopbc.network.draft import Draft

_TRUTH = {"true": True, "1": True, "false": False, "0": False}
_ONE_WAY = {  # by a column's name and its cells
    "type": {"directed": True, "undirected": False, "mutual": False},  # Gephi
    "directed": _TRUTH,
}
_IN_SERVICE = dict.fromkeys(["inservice", "active", "status", "brstatus"], _TRUTH)
_MAY_HAVE_GAPS = ("loss", "delivery", "rtt", "bandwidth")  # few runs need these


def read_directions(table: Table, others: list[int]) -> list[bool]:
    """Return which links are one-way, if a column tells. That is removed from `others`."""
    return _read_flags(table, others, _ONE_WAY)


def read_service(table: Table, others: list[int], draft: Draft) -> list[bool]:
    """Return which lines of a power grid are in service, likewise."""
    is_grid = named(table, range(table.width), lambda name: "bus" in name)
    flags = (is_grid and _read_flags(table, others, _IN_SERVICE)) or [True] * len(table)
    if not all(flags):
        draft.notes.append(f"dropped {flags.count(False)} line(s) that are out of service")
    return flags


def read_values(
    table: Table, others: list[int], roles: Roles, draft: Draft
) -> list[dict[str, object]]:
    """Return each row's attributes, from the user's columns and the evident ones of `others`."""
    columns = {table.name(column): column for column in others}
    draft.chosen = chosen = dict(roles.chosen)
    for role in LINK_UNITS:
        if (column := roles.column(table, role)) is not None:
            columns[table.name(column)] = column
            chosen[role] = Choice(table.name(column), roles.unit(role))
    if not table.header and others[:1] == [2] and table.is_numeric(2):
        columns |= _third_column(table, roles, draft)

    names = [plain_name(cell) for cell in table.header or []]
    values: dict[str, list[object]] = {}
    for name, (key, attribute) in choose_keys(columns, draft.chosen).items():
        if name in LINK_ATTRIBUTES and key not in values:
            twins = [column for column, spelled in enumerate(names) if spelled == plain_name(key)]
            if twins[1:]:
                raise table.error("an earlier column has the same name", column=twins[1])
            if attribute.applies_to(table.row(0)[columns[key]]):
                values[key] = _read_column(table, columns[key], attribute, roles)
    used = {columns[key] for key in values}
    if ignored := [table.name(column) for column in others if column not in used]:
        shown = (name if name.isdecimal() else quoted(name) for name in ignored)
        draft.notes.append(f"ignored column(s) {', '.join(shown)}")
    return [{key: cells[row] for key, cells in values.items()} for row in range(len(table))]


def _read_flags(table: Table, others: list[int], names: dict[str, dict[str, bool]]) -> list[bool]:
    for column in others:
        if meanings := names.get(plain_name(table.name(column))):
            cells = [cell.lower() for cell in table.cells(column)]
            if meanings.keys() >= set(cells):
                others.remove(column)
                return [meanings[cell] for cell in cells]
    return []


def _third_column(table: Table, roles: Roles, draft: Draft) -> dict[str, int]:
    """A third column without a name is the weight, unless its zeros may stand for no link."""
    sources, targets, cells = (table.cells(column) for column in range(3))
    if any(map(has_unit, cells)):
        raise roles.doubt(table, "column 3 has units but no name", "latency=3", column=2)
    values = table.numbers([2])[:, 0]
    zeros = [row for row, value in enumerate(values) if not value and sources[row] != targets[row]]
    size = len({*sources, *targets})
    lists_all_pairs = size > 3 and len(table) >= size * (size - 1) / 2
    are_chances = values.min() >= 0 and values.max() <= 1 and (values % 1).any()
    if zeros and (lists_all_pairs or are_chances):
        cause = "0 may mean no link, as a chance of delivery does, or a link of cost 0 (weight=3)"
        raise roles.doubt(table, cause, "delivery=3", row=zeros[0], column=2)
    is_latency = "latencies" in str(getattr(draft.source, "name", "")).lower()  # Rocketfuel's
    meaning = "latency in ms and weight" if is_latency else "weight"
    draft.notes.append(
        f"took column 3 as the links' {meaning}; a header or {roles.option} can name it otherwise"
    )
    return {"weight": 2, "latency_ms": 2} if is_latency else {"weight": 2}


def _read_column(table: Table, column: int, attribute: Attribute, roles: Roles) -> list[object]:
    """Return a column's numbers, or its cells if they carry their units, as `0.8 ms` does."""
    cells = table.cells(column)
    if any(map(has_unit, cells)):
        for row, cell in enumerate(cells):
            if not (to_number(cell, attribute) >= 0 and (has_unit(cell) or attribute.scale)):
                units = ", ".join(list(LINK_UNITS[attribute.role])[:8])
                wanted = f"a number with a unit, as others here ({units})" if units else "a number"
                raise table.error(f"{quoted(cell)} is not {wanted}", row, column)
        return list(cells)
    if attribute.role in _MAY_HAVE_GAPS and attribute.role not in roles.chosen:
        return [cell.replace(",", ".") for cell in cells]
    return list(table.numbers([column], minimum=0 if table.header else None)[:, 0].tolist())
