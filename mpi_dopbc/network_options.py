"""How the values of `--delay` and `--outage` are written."""

from __future__ import annotations

import math
import re
from typing import Any, NamedTuple

from mpi_dopbc.errors import InputError
from mpi_dopbc.validators import bounds

_SECONDS = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
_MOMENT = rf"\d{{1,15}}(?:(?:\.\d+)?(?:{'|'.join(_SECONDS)}))?"
_OUTAGE = re.compile(rf"\s*([^@]+?)\s*@\s*({_MOMENT}):({_MOMENT})?\s*(?:\+(?=.)|\Z)")


def read_delay(value: Any) -> int | str:
    """Return a whole number of rounds, "A:B" or "links"."""
    if str(value) == "links":
        return "links"
    try:
        least, most = bounds(value)
    except ValueError:
        least, most = 1, 0
    if least > most:
        raise ValueError("a whole number of rounds, A:B with A at most B, or links")
    return least if least == most else f"{least}:{most}"


class OutageSpec(NamedTuple):
    """PLACE@FIRST:LAST. Each end is a round, or a time since the run began, such as 90min."""

    place: str
    first: str
    last: str  # empty for an outage that never ends

    def __str__(self) -> str:
        return f"{self.place}@{self.first}:{self.last}"

    def rounds(self, round_seconds: float | None) -> tuple[int, int]:
        """Return the first and the last round. Between two times, those that overlap them."""
        first = _round(self.first, round_seconds, is_start=True)
        last = _round(self.last, round_seconds, is_start=False) if self.last else 2**53
        if not 1 <= first <= last:
            raise InputError("rounds count from 1, and an outage cannot end before it begins")
        return first, last


def read_outages(value: Any) -> str:
    """Return one or more outages as one text, joined by "+"."""
    text = "+".join(map(str, value)) if isinstance(value, list | tuple) else str(value)
    return "+".join(map(str, outage_specs(text)))


def outage_specs(text: str) -> list[OutageSpec]:
    specs, place = [], 0
    while match := _OUTAGE.match(text, place):
        specs.append(OutageSpec(*match.groups("")))
        place = match.end()
    if place < len(text) or not specs:
        raise ValueError("AGENT@FIRST:LAST or A-B@FIRST:LAST, as in 3-4@100:200 or 3@2h:3h")
    return specs


def _round(moment: str, round_seconds: float | None, *, is_start: bool) -> int:
    if moment.isdecimal():
        return int(moment)
    if round_seconds is None:
        raise InputError(f"a time such as {moment} needs --round-seconds")
    number = moment.rstrip("dhimns")
    elapsed = round(min(float(number) * _SECONDS[moment[len(number) :]] / round_seconds, 2**53), 9)
    return math.floor(elapsed) + 1 if is_start else math.ceil(elapsed)
