"""Which columns of a load table are its homes, its price and its clock."""

from __future__ import annotations

import re
from typing import NamedTuple

from mpi_dopbc.files.clock import TIME_UNITS, Clock, clock_columns
from mpi_dopbc.files.delimited import is_fraction
from mpi_dopbc.files.roles import Roles, named, words
from mpi_dopbc.files.table import Table
from mpi_dopbc.files.timestamps import is_timestamp
from mpi_dopbc.problems.series.load_days import find_clock

_KINDS = {  # of a reading, by its unit
    **dict.fromkeys(["energy", "wh", "kwh", "mwh", "gwh"], "energy"),
    **dict.fromkeys(["power", "w", "kw", "mw", "gw"], "power"),
    "cumulative": "cumulative",
}
LOAD_ROLES = {"time": TIME_UNITS, "price": (), "load": tuple(_KINDS), "meter": (), "ignore": ()}

_PRICE = re.compile(
    r"^(price|tariff)|\b(prices?|pricing|tariff|preis|lmp|rrp)\b|([$€£]|\b(eur|usd|ct)) [km]?wh"
)
_LOAD = re.compile(r"\b(load|consumption|usage|demand|energy|power|reading|value|[kmg]?wh?)\b")
_HOME = re.compile(r"\b(home|house|household|meter|customer|building)\b")
_PLACE = re.compile("site|client|consumer|user|dwelling|node|bus|name")
_METER = re.compile(
    r"(meter|household|customer|mpan|mprn)( (id|no|number|name))?|(lcl|data|.+ )id|id"
)
_UNITS = re.compile("units?|uom|unit of measure(ment)?")
_PERIOD = re.compile(r"(hh|hour|period|slot|interval) \d+")
_TOTAL = re.compile(r"(grand )?(total|sum|mean|average|aggregate)(\b|load)")
_OTHER_QUANTITY = re.compile(
    r"^(is|has) |\b(temp|temperature|humidity|pressure|irradiance|radiation|wind|rain|cloud"
    r"|precipitation|dew ?point|weather|solar|pv|generation|export|forecast|capacity|voltage"
    r"|current|intensity|reactive|kvarh?|frequency|co 2|carbon|emissions?|costs?|rate|holiday"
    r"|weekend|workday|season|flag|status|quality|occupancy|daylight|dst|latitude|longitude"
    r"|outdoor|indoor|ambient|t (out|in|amb))\b"
)


class LoadColumns(NamedTuple):
    clock: Clock | None
    price: int | None
    meter: int | None  # in a long table, which has a row for each home and time
    loads: list[int]  # one in a long table, and else one for each home

    @property
    def values(self) -> list[int]:
        """The columns of numbers: the loads, and then the price."""
        return self.loads if self.price is None else [*self.loads, self.price]


def find_load_columns(table: Table, roles: Roles) -> LoadColumns:
    """Return the columns that the user's option names, or else that their names and cells show."""
    top = table.header or table.row(0)
    # `hh` may mean a household as well as a half hour, so a column of meters must confirm it.
    periods, meters = (
        named(table, range(table.width), kind.fullmatch) for kind in (_PERIOD, _METER)
    )
    is_by_day = len(periods) in (24, 48, 96) and any(not table.is_numeric(c) for c in meters)
    if is_by_day or sum(":" in cell and is_timestamp(cell) for cell in top) >= 24:
        raise table.error("the times run across the columns; give each time a row of its own")
    free = roles.unclaimed(table)
    price_like = [
        column for column in named(table, free, _PRICE.search) if table.is_numeric(column)
    ]
    price = roles.column(table, "price", price_like)
    parts = clock_columns(table, [column for column in free if column not in price_like])
    if 0 in parts or not table.is_numeric(0):
        table.check_last_row_is_timed()
    clock = find_clock(table, parts, roles)
    others = [c for c in free if c not in price_like and parts.get(c, "index") == "index"]
    ids = [column for column in others if _names_meters(table, column, clock)]
    meter = roles.column(table, "meter", named(table, ids, _METER.fullmatch) or ids)
    loads = roles.columns(table, "load")
    if not loads:
        loads = [c for c in others if c != meter and c not in parts and table.is_numeric(c)]
        if not loads or not table.header:
            raise roles.doubt(table, "no column is named as a home's load", "load=COLUMNS")
        if meter is not None and len(loads) > 1 and len(set(table.cells(meter))) == 1:
            meter = None  # it names the site, and the columns are its homes
        if meter is not None:
            loads = named(table, loads, _LOAD.search) or loads
        _refuse_other_quantities(table, loads, roles)
    if meter is not None and len(loads) > 1:
        cause = f"each row is one meter's, by column {table.name(meter)}, so it has one load"
        raise roles.doubt(table, cause, "load=COLUMN")
    return LoadColumns(clock, price, meter, loads)


def kinds_of(table: Table, loads: list[int], roles: Roles) -> list[str]:
    """Return for each load energy, power or cumulative, or else nothing.

    The option decides, then a column of units, and then each column's own name.
    """
    unit = roles.unit("load") or _unit_in_column(table)
    return [_KINDS[unit.lower()] if unit else _kind_by_name(table, column) for column in loads]


def _unit_in_column(table: Table) -> str:
    for units in named(table, range(table.width), _UNITS.fullmatch):
        if len(given := {cell.lower() for cell in table.cells(units)} & _KINDS.keys()) > 1:
            raise table.error("the readings must all have one unit", column=units)
        if given:
            return given.pop()
    return ""


def _kind_by_name(table: Table, column: int) -> str:
    found = [word for word in words(table.name(column)).split() if word in _KINDS]
    is_numbered = found == ["w"] and re.fullmatch(r"\w\W*\d*", table.name(column))  # a home W1
    return _KINDS[found[-1]] if found and not is_numbered else ""


def _names_meters(table: Table, column: int, clock: Clock | None) -> bool:
    """Whether a column says whose reading each row is: by its name, or since times repeat."""
    cells, name = table.cells(column), words(table.name(column))
    ids = set(cells)
    if 2 * len(ids) > len(cells) or any(map(is_fraction, ids)):
        return False
    is_named = _METER.fullmatch(name) is not None
    if len(ids) == 1 or clock is None:
        has_loads = table.width > 3 or bool(named(table, range(table.width), _LOAD.search))
        return is_named and (name != "meter" or has_loads or not table.is_numeric(column))
    if clock.midnights is None or clock.readings is None:  # times repeat from day to day anyway
        may_be_id = is_named or bool(_HOME.fullmatch(name) or _PLACE.fullmatch(name))
        return may_be_id and 24 * len(ids) <= len(cells)
    times = clock.instants().tolist()
    tells_apart = len(set(zip(cells, times, strict=True))) > 0.9 * len(cells) > len(set(times))
    if table.is_numeric(column):  # a load in whole numbers might tell rows apart by chance
        tells_apart &= len(ids) * len(set(times)) < 1.5 * len(cells)
    return tells_apart or (is_named and name != "meter")


def _refuse_other_quantities(table: Table, columns: list[int], roles: Roles) -> None:
    """Refuse a column that looks like a total, a flag or the weather. Any other is a home."""
    doubtful, totals = [], named(table, columns, _TOTAL.match)
    has_fractions = any(is_fraction(cell) for c in columns for cell in table.cells(c, 24))
    for column in columns:
        name = words(table.name(column))
        if column in totals and len(totals) < len(columns):
            cause = "this column sums up others, and would count as a home"
            raise roles.doubt(table, cause, f"ignore={column + 1}", column=column)
        is_flag = (
            has_fractions and set(table.cells(column)) == {"0", "1"} and not _LOAD.search(name)
        )
        if (_OTHER_QUANTITY.search(name) or is_flag) and not _HOME.search(name):
            doubtful.append(column)
    if doubtful:
        shown = ", ".join(table.name(column) for column in doubtful[:8])
        cause = f"{shown} may be no home's load (ignore=COLUMNS or price=COLUMN says so)"
        raise roles.doubt(table, cause, "load=COLUMNS", column=doubtful[0])
