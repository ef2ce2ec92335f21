"""The times of one home's readings in seconds, from a clock that may count or wrap around."""

from __future__ import annotations

import re

import numpy as np

from mpi_dopbc.arrays import Floats, Ints
from mpi_dopbc.files.clock import Clock, read_clock
from mpi_dopbc.files.roles import Roles, words
from mpi_dopbc.files.table import Table
from mpi_dopbc.files.text import quoted
from mpi_dopbc.files.timestamps import DAY, HOUR, read_timestamps

_STEPS_A_DAY = np.array([1, 2, 3, 4, 6, 8, 12, 24, 48, 96, 144, 288, 1440])
_SPREADSHEET_DAYS = (20_000, 80_000)  # since 1900: the years 1954 to 2119
_TIME_OF_DAY = re.compile(r"(?<![\d:])(\d\d?)[:h](\d\d(:\d\d)?( ?[ap]m)?)", re.I)


def find_clock(table: Table, parts: dict[int, str], roles: Roles) -> Clock | None:
    """Return the table's clock. Rows without one count as hours, so none may go unnoticed."""
    if clock := read_clock(table, parts, roles):
        return clock
    suspects = roles.columns(table, "time") or [
        c for c in roles.unclaimed(table) if c in parts or not table.is_numeric(c)
    ]
    for column in suspects:  # a date in a strange spelling may still show the time of day
        found = [_TIME_OF_DAY.search(cell) for cell in table.cells(column)]
        if len(set(times := [f"{time[1]}:{time[2]}" for time in found if time])) > 1:
            readings = read_timestamps(times)[1]
            if len(times) == len(table) and not np.isnan(readings).any():
                return Clock(column, None, readings)
    for column in suspects:
        is_time = "time" in roles.chosen or parts.get(column, "index") != "index"
        if is_time and len(set(cells := table.cells(column, 12))) > 2:
            cause = f"{quoted(cells[0])} is no time of day, or is in a spelling that is not read"
            raise roles.doubt(
                table,
                f"{cause}; without it a row is an hour",
                f"ignore={column + 1}",
                row=0,
                column=column,
            )
    return None


def seconds_of(clock: Clock | None, rows: Ints, table: Table, roles: Roles) -> Floats:
    """Return local times, as the tariff follows those. Without a clock a row is an hour."""
    if clock is None:
        return HOUR * np.arange(len(rows), dtype=float)
    midnights = None if clock.midnights is None else clock.midnights[rows]
    if clock.readings is None:  # the rows of one date share the day equally
        assert midnights is not None
        starts = np.flatnonzero(np.diff(midnights, prepend=np.nan))
        counts = np.diff(starts, append=len(rows))
        places = np.arange(len(rows)) - np.repeat(starts, counts)
        return midnights + places * DAY / (_steps_a_day(counts.max()) or counts.max())
    readings = clock.readings[rows]
    seconds = readings * (clock.unit or _unit(clock, readings, table, roles))
    if midnights is not None:
        return midnights + seconds
    steps = np.diff(seconds)
    cycle = DAY / 2 if seconds.min() >= HOUR and seconds.max() < 13 * HOUR else DAY  # no AM or PM
    way = -1 if (steps < 0).sum() > (steps > 0).sum() else 1  # the newest may come first
    steps = np.where(way * steps < -cycle / 2, way * (way * steps % cycle), steps)
    return np.asarray(seconds[0] + np.r_[0, np.cumsum(steps)])


def usual_step(times: Floats) -> float:
    """Return the median step between distinct times, or 0 if there is only one."""
    steps = np.sort(np.diff(np.unique(times)))
    return float(steps[(len(steps) - 1) // 2]) if len(steps) else 0.0


def _steps_a_day(count: float) -> int | None:
    """Return the usual number near `count`: a change of the clocks adds or drops an hour."""
    nearest = int(_STEPS_A_DAY[np.abs(_STEPS_A_DAY - count).argmin()])
    return nearest if abs(count - nearest) <= nearest / 23 else None


def _unit(clock: Clock, readings: Floats, table: Table, roles: Roles) -> float:
    """Return the seconds in one unit of a clock that does not say, if only one unit makes sense."""
    step = usual_step(readings) or 1.0
    count = np.ptp(readings) / step + 1
    starts_again = clock.midnights is not None or len(set(readings)) < 0.9 * len(readings)
    if starts_again and (per_day := _steps_a_day(count)):
        return DAY / per_day / step
    if step < 1 and _SPREADSHEET_DAYS[0] < readings.min() < _SPREADSHEET_DAYS[1]:
        return DAY
    if step == 1:  # hours, unless these are the periods of a single day
        is_period = re.search("period|slot|interval", words(table.name(clock.column)))
        units = [] if is_period and count in _STEPS_A_DAY[_STEPS_A_DAY > 24] else [HOUR]
    else:
        units = [u for u in (HOUR, 60, 1) if 59 < step * u <= HOUR and count * step * u > DAY - 60]
    if len(units) != 1:
        cause = f"the clock goes up by {step:g} a row, with no unit such as h, min, s or 30min"
        raise roles.doubt(table, cause, f"time={clock.column + 1}:UNIT", column=clock.column)
    return units[0]
