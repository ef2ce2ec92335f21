"""Find the time of each meter reading, and arrange the readings in whole days of 24 hours.

The table's clock may give dates, count steps, or start again each day.
"""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np

from mpi_dopbc.arrays import Flags, Floats, Ints
from mpi_dopbc.errors import InputError
from mpi_dopbc.files.clock import (
    DAY,
    HOUR,
    Clock,
    across_midnight,
    may_be_days,
    read_clock,
    read_timestamps,
)
from mpi_dopbc.files.roles import Roles, words
from mpi_dopbc.files.table import Table
from mpi_dopbc.files.text import log, quoted
from mpi_dopbc.wording import duration

_STEPS_A_DAY = np.array([1, 2, 3, 4, 6, 8, 12, 24, 48, 96, 144, 288, 1440])
_TIME_OF_DAY = re.compile(r"(?<![\d:])(\d\d?)[:h](\d\d(:\d\d)?( ?[ap]m)?)", re.I)

HOURS = 24
_MOST_HOURS_FILLED = 2  # in one day
_NIGHT_ENDS = 4 * HOUR  # clocks change before this


def find_clock(table: Table, parts: dict[int, str], roles: Roles) -> Clock | None:
    """Return the table's clock. Without one a row is an hour, so an unreadable one is refused."""
    if clock := read_clock(table, parts, roles):
        return clock
    suspects = roles.columns(table, "time") or [
        c for c in roles.unclaimed(table) if c in parts or not table.is_numeric(c)
    ]
    clocks = [c for c in suspects if "time" in roles.chosen or parts.get(c, "index") != "index"]
    for column in suspects:  # a date in a strange spelling may still show the time of day
        found = [_TIME_OF_DAY.search(cell) for cell in table.cells(column)]
        if len(set(times := [f"{time[1]}:{time[2]}" for time in found if time])) > 1:
            readings = read_timestamps(times)[1]
            if len(times) == len(table) and not np.isnan(readings).any():
                if column in clocks or re.search("date|time", words(table.name(column))):
                    return Clock(column, None, readings)
                cause = "this column holds times of day, but is not named as the clock"
                raise roles.doubt(table, cause, f"time={column + 1}", column=column)
    for column in clocks:
        if len(set(cells := table.cells(column, 12))) > 2:
            cause = f"{quoted(cells[0])} is no time of day, or is in a spelling that is not read"
            cause += "; without it a row is an hour"
            raise roles.doubt(table, cause, f"ignore={column + 1}", row=0, column=column)
    return None


def seconds_of(clock: Clock | None, rows: Ints, table: Table, roles: Roles) -> Floats:
    """Return the rows' local times in seconds, since a tariff follows local time."""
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
    cycle = DAY / 2 if seconds.min() >= HOUR and seconds.max() < 13 * HOUR else DAY  # no AM or PM
    return across_midnight(seconds, cycle)


@dataclass
class Readings:
    """The rows of a wide table, or those of one meter in a long table."""

    table: Table
    roles: Roles
    column: int | None  # of the clock
    rows: Ints
    times: Floats  # in seconds
    values: Floats  # a column a quantity; NaN where a cell is empty
    filled: int = 0  # values that `by_day` interpolated
    first_gap: int = 0  # the row at or after the first of them
    gap_time: float = 0.0

    def __post_init__(self) -> None:
        step = _usual_step(self.times) or HOUR
        self.per_hour = max(1, round(HOUR / step))
        self.step = HOUR / self.per_hour
        if step < 1 or abs(step - self.step) > 0.1 * self.step:
            pace = "a day" if step == DAY else f"every {in_words(step)}"
            cause = (
                f"the table has a row {pace}, and needs one for every hour or equal part of an hour"
            )
            raise self.table.error(cause, int(self.rows[min(1, len(self.rows) - 1)]), self.column)

    def ignore_clock_changes(self) -> None:
        """Take whole days of hourly rows as they come, if the clock is at most an hour off.

        A year in local time skips an hour in spring and repeats one in autumn, yet its rows are
        consecutive hours.
        """
        if self.per_hour > 1 or len(self.rows) % HOURS:
            return
        steady = self.times[0] + HOUR * np.arange(len(self.rows))
        drift = (np.round((self.times - steady) / HOUR) + 1) % HOURS - 1
        jumps = np.flatnonzero(np.diff(drift)) + 1
        if (
            drift.max() <= 1
            and 100 * len(jumps) < len(self.rows)
            and not self._is_between_steps(self.times - steady).any()
        ):
            for place in jumps[:1]:
                log.warning("%s", self._at_step(place, "each row was taken for the next hour"))
            self.times = steady

    def by_day(self, origin: float) -> tuple[Ints, Floats]:
        """Return the whole days since `origin`, and days x hours x steps x columns of values."""
        order = np.argsort(self.times, kind="stable")
        self.rows, self.times, self.values = self.rows[order], self.times[order], self.values[order]
        for place in np.flatnonzero(self._is_between_steps(self.times - origin))[:1]:
            raise self._at_step(place, f"other rows are {in_words(self.step)} apart")
        slots, values, rows = self._without_repeats(
            np.round((self.times - origin) / self.step).astype(int)
        )
        per_day, most_missing = HOURS * self.per_hour, _MOST_HOURS_FILLED * self.per_hour
        days, counts = np.unique(slots // per_day, return_counts=True)
        days = days[counts >= per_day - most_missing]
        wanted = (per_day * days[:, None] + np.arange(per_day)).ravel()
        grid = np.full((len(wanted), values.shape[1]), np.nan)
        missing = np.ones(grid.shape, dtype=bool)
        for column, series in enumerate(values.T):
            if (known := ~np.isnan(series)).any():
                grid[:, column] = np.interp(wanted, slots[known], series[known], np.nan, np.nan)
                missing[:, column] = ~np.isin(wanted, slots[known])
        shape = len(days), per_day, values.shape[1]
        is_whole = (missing.reshape(shape).sum(axis=1) <= most_missing).all(axis=1)
        is_whole &= ~np.isnan(grid).reshape(shape).any(axis=(1, 2))
        missing &= np.repeat(is_whole, per_day)[:, None]
        if filled := int(missing.sum()):
            slot = wanted[missing.any(axis=1).argmax()]
            self.filled, self.first_gap = filled, int(rows[np.searchsorted(slots, slot)])
            self.gap_time = origin + slot * self.step
        return days[is_whole], grid.reshape(len(days), HOURS, self.per_hour, shape[2])[is_whole]

    def _is_between_steps(self, seconds: Floats) -> Flags:
        return np.abs((seconds / self.step + 0.5) % 1 - 0.5) > 0.2

    def _without_repeats(self, slots: Ints) -> tuple[Ints, Floats, Ints]:
        """Drop copies of a row, and average the hour that comes twice when summer time ends."""
        distinct, firsts, counts = np.unique(slots, return_index=True, return_counts=True)
        values = self.values[firsts]
        repeated = []
        for index in np.flatnonzero(counts > 1):
            first = firsts[index]
            group = np.unique(
                np.nan_to_num(self.values[first : first + counts[index]], nan=np.inf), axis=0
            )
            if len(group) > 1:
                repeated.append(first + 1)
                is_night = self.times[first] % DAY < _NIGHT_ENDS
                is_rare = len(repeated) <= self.per_hour * (1 + np.ptp(self.times) // (360 * DAY))
                if len(group) > 2 or not (is_night and is_rare):
                    cause = self._step(first + 1) + ", so a time has two readings, as of two meters"
                    table, row = self.table, int(self.rows[first + 1])
                    raise self.roles.doubt(
                        table, cause, "meter=COLUMN", row=row, column=self.column
                    )
                values[index] = np.where(np.isinf(group), np.nan, group).mean(axis=0)
        for place in repeated[:1]:
            log.warning("%s", self._at_step(place, "took the mean of the two, as summer time ends"))
        return distinct, values, self.rows[firsts]

    def _step(self, place: int) -> str:
        rows = self.rows[max(place, 1) - 1 :][:2]
        cells = [quoted(self.table.row(row)[self.column or 0]) for row in rows]
        return f"the clock goes from {cells[0]} to {cells[-1]}"

    def _at_step(self, place: int, remark: str) -> InputError:
        return self.table.error(
            f"{self._step(place)}; {remark}", int(self.rows[place]), self.column
        )


def first_midnight(series: list[Readings]) -> float:
    """Return when the first day begins: at the first reading if whole days follow, else at 0:00."""
    start = min(readings.times.min() for readings in series)
    end, step = max(r.times.max() for r in series), series[0].step
    steps_into_day = (start % DAY + 0.2 * step) // step
    if steps_into_day <= 1 or round((end - start) / step + 1) % round(DAY / step) == 0:
        return float(start)  # a meter may stamp each step with its end
    return float(start - steps_into_day * step)


def in_words(seconds: float) -> str:
    return f"{seconds / 60:g} min" if 60 <= seconds < HOUR else duration(seconds)


def _usual_step(times: Floats) -> float:
    """Return the median step between distinct times, or 0 if there is only one."""
    steps = np.sort(np.diff(np.unique(times)))
    return float(steps[(len(steps) - 1) // 2]) if len(steps) else 0.0


def _steps_a_day(count: float) -> int | None:
    """Return the usual number of steps in a day near `count`, give or take summer time's hour."""
    nearest = int(_STEPS_A_DAY[np.abs(_STEPS_A_DAY - count).argmin()])
    return nearest if abs(count - nearest) <= nearest / 23 else None


def _unit(clock: Clock, readings: Floats, table: Table, roles: Roles) -> float:
    """Return the seconds in one unit of a clock that does not say, if only one unit makes sense."""
    step = _usual_step(readings) or 1.0
    count = np.ptp(readings) / step + 1
    starts_again = clock.midnights is not None or len(set(readings)) < 0.9 * len(readings)
    if starts_again and (per_day := _steps_a_day(count)):
        return DAY / per_day / step
    if step < 1 and may_be_days(readings):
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
