"""The time of each row of a table, from whichever columns tell it."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from mpi_dopbc.arrays import Floats
from mpi_dopbc.files.cells import is_number, read_number
from mpi_dopbc.files.roles import Roles, words
from mpi_dopbc.files.table import Table
from mpi_dopbc.files.text import quoted
from mpi_dopbc.files.timestamps import (
    DAY,
    HOUR,
    is_timestamp,
    midnight,
    read_timestamps,
    seconds_per_epoch_unit,
)

_SECONDS = {"ms": 1e-3, "s": 1, "min": 60, "h": HOUR, "d": DAY}
_SECONDS |= {f"{minutes}min": 60 * minutes for minutes in (5, 10, 15, 20, 30)}
TIME_UNITS = (*_SECONDS, "dmy", "mdy")

_PARTS = {  # the names of each part of a clock, without spaces
    "hour": r"(hours?|hr|stunde)(of(day|year)|ending|beginning|number)?|he",
    "time": r"(utc|local|unix|contact|start)?(date|time|datetime|timestamp|epoch)(utc|local)?"
    r"|ts|snapshots?|seconds?|zeit|datum|timeofday",
    "period": r"(settlement|trading|time)?(period|slot|interval|step)(id|no|number)?|round"
    r"|halfhour|quarterhour",
    "minute": r"minutes?(ofday)?",
    "day": r"day(of(month|year))?",
    "month": r"month",
    "year": r"year",
    "index": r"|unnamed\d+|id|index|week|weekday|dayofweek",  # these tell no time
}
_BEGINS_LIKE_TIME = re.compile(
    "time|date|year|month|week|day|hour|hr|minute|period|slot|step|round|id|index"
)
_UNIT_WORDS = {"seconds?|sec": "s", "minutes?": "min", "hours?": "h", "days?": "d"}
_UNIT_WORDS |= {"half ?hour|settlement period": "30min", "quarter ?hour": "15min"}
_SAMPLE_ROWS = 24


@dataclass(frozen=True)
class Clock:
    """A row's time is its midnight plus its reading. A table may give either part, or both."""

    column: int  # the one that messages point to
    midnights: Floats | None  # in seconds since 1970
    readings: Floats | None  # times of day, or counts of hours or periods
    unit: float | None = 1.0  # seconds for each unit of the readings, if the file tells
    offsets: Floats | float = 0.0  # seconds ahead of UTC

    def instants(self) -> Floats:
        """Return numbers that order the rows. They are seconds if the unit is known."""
        readings = 0.0 if self.readings is None else self.readings * (self.unit or 1.0)
        return np.asarray(
            (0.0 if self.midnights is None else self.midnights) + readings - self.offsets
        )


def clock_columns(table: Table, columns: Iterable[int]) -> dict[int, str]:
    """Return those of `columns` that tell the time or only number the rows, each with its part."""
    return {column: part for column in columns if (part := _part(table, column))}


def read_clock(table: Table, parts: dict[int, str], roles: Roles) -> Clock | None:
    """Return the clock in the columns that the user named `time`, or else in `parts`."""
    if chosen := roles.columns(table, "time"):
        parts = {c: _part(table, c).replace("index", "") or "time" for c in chosen}
    unit = roles.unit("time").lower()
    dates, times = None, None
    counters: dict[str, int] = {}
    for column, part in parts.items():
        if part == "timestamp":
            midnights, time_of_day, offsets = _timestamps(table, column, unit)
            if midnights is not None and time_of_day is not None:
                return Clock(column, midnights, time_of_day, offsets=offsets)
            if midnights is not None:
                dates = dates or Clock(column, midnights, None)
            else:
                times = times or (column, time_of_day)
        elif part != "index" and (chosen or table.is_numeric(column)):
            counters.setdefault(part, column)
            values = table.numbers([column])[:, 0] if part == "time" else np.zeros(1)
            if scale := seconds_per_epoch_unit(values):
                days, seconds = np.divmod(values * scale, DAY)
                return Clock(column, DAY * days, seconds)

    if not dates and {"year", "month", "day"} <= counters.keys():
        days = table.numbers([counters[part] for part in ("year", "month", "day")])
        midnights = np.array([midnight(*map(int, day)) for day in days])
        dates = Clock(counters["day"], _complete(table, counters["day"], midnights), None)
    midnights = dates.midnights if dates else None
    if times:
        return Clock(times[0], midnights, times[1])
    for part in ("hour", "time", "period", "minute", "day"):
        if part in counters and not (part == "day" and dates):
            column = counters[part]
            readings = table.numbers([column])[:, 0]
            if part == "day" and not unit:
                return Clock(column, DAY * readings, None)
            scale = _SECONDS.get(unit) or _unit_in_name(table, column, part)
            if not unit and part != "period" and _is_hhmm(readings, scale):
                readings, scale = readings // 100 + readings % 100 / 60, HOUR
            if part == "hour" and "minute" in counters:
                readings += table.numbers([counters["minute"]])[:, 0] / 60
            if dates and scale and readings.max() * scale > 2 * DAY:  # as the hour of the year
                readings = (readings - readings.min()) % (DAY / scale)
            return Clock(column, midnights, readings, scale)
    return dates


def _part(table: Table, column: int) -> str:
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
    if may_be and len(cells) == _SAMPLE_ROWS and all(map(is_number, cells)):
        steps = set(np.diff([read_number(cell) for cell in cells]))
        if len(steps) == 1 and (
            min(steps) >= 1 or (steps < {0.25, 0.5} and read_number(cells[0]) == 0)
        ):
            return "time"
    return ""


def _timestamps(
    table: Table, column: int, unit: str
) -> tuple[Floats | None, Floats | None, Floats]:
    """Return a column's midnights, times of day and offsets. A part that it lacks is None."""
    midnights, times, offsets = read_timestamps(table.cells(column), unit * (unit not in _SECONDS))
    if np.isnan(midnights).all():
        return None, _complete(table, column, times), offsets
    times = np.nan_to_num(times)  # spreadsheets leave out 00:00
    if len(set(times)) == 1:
        return _complete(table, column, midnights + times), None, offsets
    return _complete(table, column, midnights), times, offsets


def _complete(table: Table, column: int, values: Floats) -> Floats:
    for row in np.flatnonzero(np.isnan(values))[:1].tolist():
        raise table.error(
            f"{quoted(table.row(row)[column])} is not a time like the others", row, column
        )
    return values


def _unit_in_name(table: Table, column: int, part: str) -> float | None:
    name = words(table.header[column]) if table.header else ""
    if part in ("hour", "minute"):
        return HOUR if part == "hour" else 60
    for pattern, unit in reversed(_UNIT_WORDS.items()):
        if re.search(rf"\b({pattern}|{unit})$", name) and not name.endswith("of day"):
            return _SECONDS[unit]
    return _SECONDS["ms"] if name.endswith(" ms") else None


def _is_hhmm(readings: Floats, unit: float | None) -> bool:
    """Whether numbers are times of day without their colon: 0, 30, 100, 130, ..., 2330."""
    fits = 2300 <= readings.max() <= 2400 and (readings % 100 < 60).all()
    return bool(fits) and unit in (None, HOUR)
