"""A table of meter readings, wide or long, as the hourly loads of homes over whole days."""

from __future__ import annotations

import functools
import re
from collections import defaultdict
from datetime import UTC, datetime
from itertools import groupby

import numpy as np

from mpi_dopbc.arrays import Floats, Ints
from mpi_dopbc.files.roles import Roles
from mpi_dopbc.files.table import Table
from mpi_dopbc.files.text import log
from mpi_dopbc.files.timestamps import DAY, HOUR
from mpi_dopbc.problems.series.load_columns import LoadColumns, find_load_columns, kinds_of
from mpi_dopbc.problems.series.load_days import (
    HOURS,
    Readings,
    first_midnight,
    in_words,
    seconds_of,
)
from mpi_dopbc.wording import counted

FLAT_PRICE = 1.0


def read_load_table(
    table: Table, roles: Roles, notes: list[str]
) -> tuple[Floats, Floats, list[str]]:
    """Return the prices (days x hours), the loads (days x hours x homes) and the homes' names."""
    columns = find_load_columns(table, roles)
    is_dated = (
        columns.clock is not None
        and columns.clock.midnights is not None
        and columns.clock.midnights.min() > 400 * DAY
    )
    kinds = kinds_of(table, columns.loads, roles)
    names, series = _split(table, columns, kinds, is_dated, roles)
    origin = first_midnight(series) if is_dated else min(r.times.min() for r in series)
    grids = [readings.by_day(origin) for readings in series]
    days = functools.reduce(np.intersect1d, (days for days, _ in grids))
    if not len(days):
        table.numbers(columns.values)  # names an empty cell, if that is the cause
    _account_for_days(series, days, origin, is_dated)

    loads, prices = [], []
    is_power = np.array(kinds) == "power"
    for readings, (own, grid) in zip(series, grids, strict=True):
        hourly = grid[np.isin(own, days)].sum(axis=2)
        loads.append(hourly[..., : len(kinds)] / np.where(is_power, readings.per_hour, 1))
        prices.append(hourly[..., -1] / readings.per_hour)
    where = "columns" if columns.meter is None else f"column {table.name(columns.meter)}:"
    size = f"{counted(len(days), 'day')} of {counted(len(names), 'home')}"
    notes.append(f"loads: {size}, in the {where} {_in_runs(names)}")
    notes.append(_describe_steps(table, columns, series, kinds, roles))
    if columns.price is None:
        prices = [np.full((len(days), HOURS), FLAT_PRICE)]
        notes.append(
            f"price: a flat tariff of {FLAT_PRICE:g}, since no column is named price; "
            f"{roles.option} price=COLUMN names another"
        )
    elif np.ptp(prices, axis=0).any():
        prices = [np.mean(prices, axis=0)]
        notes.append("price: the mean over the homes, whose prices differ")
    return prices[0], np.concatenate(loads, axis=2), names


def _split(
    table: Table, columns: LoadColumns, kinds: list[str], is_dated: bool, roles: Roles
) -> tuple[list[str], list[Readings]]:
    """Return the homes' names, and the readings of all homes together or of each meter."""
    clock, _, meter, loads = columns
    values = table.numbers(columns.values, gaps=is_dated)
    groups: dict[str, list[int]] = defaultdict(list)
    for row, name in enumerate([""] * len(table) if meter is None else table.cells(meter)):
        if meter is not None and not name:
            raise table.error("the cell is empty", row, meter)
        groups[name].append(row)
    series = []
    for members in groups.values():
        rows = np.array(members)
        times = seconds_of(clock, rows, table, roles)
        has_value = ~np.isnan(values[rows, : len(loads)]).all(axis=1)
        for column in np.flatnonzero(np.isnan(values[rows]).all(axis=0))[:1]:
            cause = "the cell is empty, like all of this home or price"
            place = columns.values[column]
            raise roles.doubt(table, cause, f"ignore={place + 1}", row=members[0], column=place)
        rows, times = rows[has_value], times[has_value]
        readings = Readings(
            table, roles, clock.column if clock else None, rows, times, values[rows]
        )
        if meter is None:
            readings.ignore_clock_changes()
        _difference_totals(readings, kinds)
        series.append(readings)
    return [table.name(column) for column in loads] if meter is None else list(groups), series


def _difference_totals(readings: Readings, kinds: list[str]) -> None:
    """Turn a meter's running total into the energy of each step, up to the next reading."""
    order = np.argsort(readings.times, kind="stable")
    rises = np.diff(readings.values[order, : len(kinds)], axis=0, append=np.nan)
    if totals := [place for place, kind in enumerate(kinds) if kind == "cumulative"]:
        rises[np.diff(readings.times[order], append=np.inf) > 1.5 * readings.step] = np.nan
        readings.values[order[:, None], totals] = np.where(rises < 0, np.nan, rises)[:, totals]
    elif not readings.roles.unit("load") and not (rises < 0).any():
        sizes = np.unique(rises[rises > 0].round(9))
        if len(sizes) > len(kinds) and (rises > 0).sum() > HOURS / 2 * len(kinds):
            cause = (
                "the loads never fall, as a meter's running total (load=COLUMNS:energy denies it)"
            )
            raise readings.roles.doubt(readings.table, cause, "load=COLUMNS:cumulative")


def _account_for_days(series: list[Readings], days: Ints, origin: float, is_dated: bool) -> None:
    """Say what was filled in or left out. Without dates, a broken day may mean a wrong step."""
    table = series[0].table
    begun = np.unique(np.concatenate([(r.times - origin + r.step / 2) // DAY for r in series]))
    broken = np.setdiff1d(begun, days)

    def when(seconds: float, form: str) -> str:
        if not (is_dated and 0 < seconds < 2e11):
            return f"hour {(seconds - origin) / HOUR:g}"
        return datetime.fromtimestamp(round(seconds), UTC).strftime(form)

    if not len(days) or (len(broken) and not is_dated):
        homes = f" for each of {len(series)} meters" if len(series) > 1 else ""
        cause = f"{len(table)} rows are not whole days of {HOURS} hours{homes}"
        raise table.error(f"{cause}, at a row every {in_words(series[0].step)}", len(table) - 1)
    if gaps := [readings for readings in series if readings.filled]:
        count, first = sum(readings.filled for readings in gaps), gaps[0]
        time = when(first.gap_time, "%Y-%m-%d %H:%M")
        remark = f"a reading is missing at {time}; interpolated {counted(count, 'value')} in all"
        log.warning("%s", table.error(remark, first.first_gap))
    if len(broken):
        first_day = when(origin + broken[0] * DAY, "%Y-%m-%d")
        log.warning(
            "%s: left out %s with readings missing, first %s",
            table.path,
            counted(len(broken), "day"),
            first_day,
        )


def _describe_steps(
    table: Table, columns: LoadColumns, series: list[Readings], kinds: list[str], roles: Roles
) -> str:
    if columns.clock is None:
        return "loads: no column tells the time, so each row was taken for an hour"
    step = min(readings.step for readings in series)
    note = f"loads: a row every {in_words(step)}, by column {table.name(columns.clock.column)}"
    ways = {
        "energy": "values taken as energy, and summed to hours",
        "power": "values taken as power, and averaged over hours",
        "cumulative": "values taken as running totals of energy",
        "": f"values taken as energy, and summed to hours (or give {roles.option} load=:power)",
    }
    told = dict.fromkeys(kind for kind in kinds if step < HOUR or kind == "cumulative")
    return "; ".join([note, *(ways[kind] for kind in told)])


def _in_runs(names: list[str]) -> str:
    """List names with runs such as home1 to home17 cut short, so that an odd one stands out."""
    runs = [list(run) for _, run in groupby(names, lambda name: re.sub(r"\d+", "", name))]
    shown = [f"{run[0]} to {run[-1]}" if len(run) > 3 else ", ".join(run) for run in runs]
    return ", ".join(shown[:50]) + (", ..." if len(shown) > 50 else "")
