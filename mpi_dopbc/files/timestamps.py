"""Dates and times of day, in the spellings of ISO 8601, spreadsheets and file names."""

from __future__ import annotations

import functools
import math
import re
from collections.abc import Sequence
from datetime import date

import numpy as np

from mpi_dopbc.arrays import Floats

HOUR, DAY = 3600, 86400

_NO_TIME = math.nan, math.nan, math.nan, 0.0
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_MONTH = rf"(?:{'|'.join(_MONTHS)})[a-z]*"
_END_OF_INTERVAL = re.compile(r" - .*|(?<=^\d\d:\d\d)-\d\d:\d\d$")  # only its start counts
_TIMESTAMP = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    rf"(?:(?P<date>\d{{4}}[-/.]\d\d?[-/.]\d\d?|(?:19|20)\d{{6}}"
    rf"|(?:\d\d?|{_MONTH})(?:[-/.]|\.? )(?:\d\d?|{_MONTH})(?:[-/.]|[.,]? )(?:\d{{4}}|\d\d))"
    r"(?:$|,? +|[t_:-]|(?<=\d{8})))?"
    # Only after a date may the time of day do without colons, as in 20040301-0010.
    r"(?:(?P<hour>(?(date)\d\d?|\d{1,5}))"
    r"(?:(?(date)[-:.h]?|:)(?P<minute>\d\d)|(?= ?[ap]m)|(?(date)$|(?!)))"
    r"(?:[-:.]?(?P<second>\d\d(?:[.,]\d+)?)(?!:))? ?(?P<half>[ap]m)?"
    r" ?(?:z|utc|gmt|[a-z]{1,2}[sde]t)?(?: ?(?P<sign>[-+])(?P<zone>0\d|1[0-4]):?(?P<part>\d\d)?)?)?"
)


def read_timestamps(cells: Sequence[str], order: str = "") -> tuple[Floats, Floats, Floats]:
    """Return each cell's midnight since 1970, time of day, and offset from UTC, all in seconds.

    A part that a cell lacks is NaN. Dates such as 01/02/2024 are read in the `order` "dmy" or
    "mdy", or else in the one that makes all of them valid and brings them closest together.
    """
    day_first, month_first, time_of_day, offset = np.array([_parse(cell) for cell in cells]).T
    readings = {"dmy": day_first, "mdy": month_first}
    order = order or min(
        readings, key=lambda o: (np.isnan(readings[o]).sum(), np.ptp(np.nan_to_num(readings[o])))
    )
    return readings[order], time_of_day, offset


def is_timestamp(cell: str) -> bool:
    return not all(map(math.isnan, _parse(cell)[:3]))


def seconds_per_epoch_unit(values: Floats) -> float | None:
    """Return the unit of numbers that are surely times since 1970: s, ms, us or ns."""
    for unit in (1.0, 1e-3, 1e-6, 1e-9):
        if values.min() * unit > 6e8 and values.max() * unit < 4e9:  # the years 1989 to 2096
            return unit
    return None


def midnight(year: int, month: int, day: int) -> float:
    """Return the seconds from 1970 to the start of a day, or NaN if there is no such day."""
    try:
        return DAY * (date(year, month, day) - date(1970, 1, 1)).days
    except (ValueError, OverflowError):
        return math.nan


@functools.lru_cache(maxsize=2**16)
def _parse(cell: str) -> tuple[float, float, float, float]:
    """Return the midnight if days come first and if months do, the time of day and the offset."""
    start = _END_OF_INTERVAL.sub("", cell[:80].lower())
    if not (found := _TIMESTAMP.fullmatch(start)):
        return _NO_TIME
    time_of_day = math.nan
    if found["hour"]:
        hour, minute = int(found["hour"]), int(found["minute"] or 0)
        if (hour > 24 and found["date"]) or minute > 59:
            return _NO_TIME
        if found["half"]:
            hour = hour % 12 + 12 * (found["half"] == "pm")
        time_of_day = HOUR * hour + 60 * minute + float((found["second"] or "0").replace(",", "."))
    offset = HOUR * int(found["zone"] or 0) + 60 * int(found["part"] or 0)
    midnights = _midnights(found["date"]) if found["date"] else (math.nan, math.nan)
    if found["date"] and all(map(math.isnan, midnights)):
        return _NO_TIME
    return *midnights, time_of_day, -offset if found["sign"] == "-" else offset


def _midnights(text: str) -> tuple[float, float]:
    parts = [text[:4], text[4:6], text[6:]] if text.isdecimal() else re.findall(r"\w+", text)
    a, b, c = (int(part) if part.isdecimal() else _MONTHS.index(part[:3]) + 1 for part in parts)
    if parts[0].isdecimal() and len(parts[0]) == 4:
        return (midnight(a, b, c),) * 2
    year = c if c > 99 else c + (2000 if c < 70 else 1900)
    day_first, month_first = midnight(year, b, a), midnight(year, a, b)
    return (
        month_first if parts[0].isalpha() else day_first,
        day_first if parts[1].isalpha() else month_first,
    )
