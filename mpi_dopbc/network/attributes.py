"""The names under which files give a node's or a link's attributes, and their values."""

from __future__ import annotations

import functools
import math
import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple, TypeVar

from mpi_dopbc.files.roles import Choice
from mpi_dopbc.files.table import plain_name, read_number

Key = TypeVar("Key")


LINK_ATTRIBUTES = ("capacity", "weight", "latency", "length", "loss", "bandwidth")

_RATE_NAMES = ["capacity", "cap", "bandwidth", "bw", "linkspeedraw"]
_SPELLINGS = {  # by role. Of two spellings of one attribute in a file, the first here wins
    "label": ["label", "name"],
    "longitude": ["longitude", "lon", "lng", "long"],
    "latitude": ["latitude", "lat"],
    "x": ["x"],
    "y": ["y"],
    "pos": ["pos"],
    "capacity": _RATE_NAMES,
    "weight": ["weight", "cost", "metric", "igpweight", "igpmetric", "ospfweight"],
    "latency": ["latency", "delay"],
    "length": ["length", "distance", "dist"],
    "loss": ["loss", "lossrate", "lossprobability", "packetloss", "plr"],
    "bandwidth": [*_RATE_NAMES, "bitrate", "datarate"],
    "rtt": ["rtt", "roundtriptime", "ping"],
    "delivery": ["delivery", "deliveryratio", "deliveryrate", "deliveryprobability", "prr", "pdr"],
}
_ANY_UNIT = {*_SPELLINGS} - {"latency", "length", "rtt", "loss", "delivery"}  # as in `cost (EUR)`
_DERIVED = {"rtt": "latency", "delivery": "loss"}  # roles that are converted to another attribute
BIT_RATES = {
    prefix + rate: scale
    for prefix, scale in {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12}.items()
    for rate in ("bps", "bit/s", "b/s")
}
_TIMES = {
    "s": 1.0,
    "sec": 1.0,
    "seconds": 1.0,
    "ms": 1e-3,
    "msec": 1e-3,
    "us": 1e-6,
    "\u03bcs": 1e-6,
    "ns": 1e-9,
}
_SHARES = {"%": 0.01, "percent": 0.01, "pct": 0.01}
LINK_UNITS: dict[str, dict[str, float]] = {  # the roles of a link's values, each with its units
    "capacity": BIT_RATES,
    "bandwidth": BIT_RATES,
    "weight": {},
    "latency": _TIMES,
    "rtt": _TIMES,
    "length": {"km": 1.0, "m": 1e-3, "mi": 1.609344, "miles": 1.609344},
    "loss": _SHARES,
    "delivery": _SHARES,
}
_QUANTITY = re.compile(r"(\d+(?:[.,]\d+)?(?:e[-+]?\d+)?)\s?([^\d\s]+)")


class Attribute(NamedTuple):
    """What the values under one key of a file mean."""

    role: str
    scale: float | None = None  # from the unit that the key states to ours
    rank: int = 0  # of two keys for one attribute, the lower wins

    @property
    def name(self) -> str:
        return _DERIVED.get(self.role, self.role)

    def applies_to(self, value: object) -> bool:
        """A bit rate or a round-trip time counts only if the key or the value states its unit."""
        return self.role not in ("bandwidth", "rtt") or bool(self.scale or has_unit(value))


def unit_scale(role: str, unit: str) -> float | None:
    """Return the factor from a unit to ours. In a rate, a capital B means bytes."""
    scale = LINK_UNITS.get(role, {}).get(unit.casefold())
    return 8 * scale if scale and unit.endswith(("B/s", "Bps")) else scale


@functools.lru_cache(maxsize=1024)
def attributes_named(key: str) -> tuple[Attribute, ...]:
    """Return what a key such as `Latitude`, `delay_ms` or `Capacity (Mbit/s)` stands for."""
    plain, *bracketed = re.split(r"[(\[]", plain_name(key).rstrip(")]"), maxsplit=1)
    found = []
    for place, (role, spellings) in enumerate(_SPELLINGS.items()):
        for rank, spelling in enumerate(spellings, 100 * place):
            if not plain.startswith(spelling):
                continue
            unit = plain.removeprefix(spelling) + "".join(bracketed)
            scale = unit_scale(role, "bps" if spelling == "linkspeedraw" and not unit else unit)
            if scale and role == "bandwidth":
                scale, rank = scale * (8 if re.search("B/s|Bps", key) else 1), rank - 50
            if scale or not unit or (plain == spelling and role in _ANY_UNIT):
                # Capacities stay in the file's unit, which is that of the demands.
                found.append(Attribute(role, None if role == "capacity" else scale, rank))
                break
    return tuple(found)


def is_link_attribute(key: str) -> bool:
    return any(attribute.name in LINK_ATTRIBUTES for attribute in attributes_named(key))


@functools.lru_cache(maxsize=1024)
def resembles_link_attribute(key: str) -> bool:
    """Whether a user might expect `key` to be read, as with `length_ft` or `value`."""
    spellings = (spelling for role in LINK_UNITS for spelling in _SPELLINGS[role])
    return plain_name(key).startswith(("value", *spellings))


def choose_keys(
    keys: Iterable[Key], chosen: Mapping[str, Choice] | None = None
) -> dict[str, tuple[Key, Attribute]]:
    """Return the key that gives each attribute: `weight` before `cost`, whatever their order.

    What the user has `chosen` comes first, and a key that is chosen has no other meaning.
    """
    best: dict[str, tuple[Key, Attribute]] = {}
    for key in keys:
        for attribute in _meanings(str(key), chosen) if chosen else attributes_named(str(key)):
            rival = best.get(attribute.name)
            if rival is None or attribute.rank < rival[1].rank:
                best[attribute.name] = key, attribute
    return best


def _meanings(key: str, chosen: Mapping[str, Choice]) -> list[Attribute]:
    evident = {attribute.role: attribute for attribute in attributes_named(key)}
    given = {}
    for role, (column, unit) in chosen.items():
        if role in LINK_UNITS and (
            plain_name(column) == plain_name(key) if column else role in evident
        ):
            stated = unit or re.split(r"[\s_(\[]", key.rstrip(")] "))[-1]
            scale = unit_scale(role, stated) or evident.get(role, Attribute(role)).scale
            given[role] = Attribute(role, None if role == "capacity" else scale, -2)
            if role == "capacity" and scale:
                given.setdefault("bandwidth", Attribute("bandwidth", scale, -1))
    if given.keys() <= {"capacity", "bandwidth"}:  # one column may well be both
        given = {r: a for r, a in evident.items() if not given or r == "capacity"} | given
    return list(given.values())


def has_unit(value: object) -> bool:
    return type(value) is str and _QUANTITY.fullmatch(value) is not None


def to_number(value: object, attribute: Attribute | None = None) -> float:
    """Return a value such as 3, "3.5" or "5 ms" in the attribute's unit, or else NaN."""
    role, scale, _ = attribute or ("", None, 0)
    if isinstance(value, bool):
        return math.nan
    try:
        number = float(value) * (scale or 1.0)  # type: ignore[arg-type]
    except (TypeError, ValueError, OverflowError):
        quantity = _QUANTITY.fullmatch(value) if type(value) is str else None
        if not quantity or re.fullmatch(r"[1-9]\d{0,2},\d{3}", quantity[1]):  # may be thousands
            return math.nan
        number = read_number(quantity[1]) * (unit_scale(role, quantity[2]) or math.nan)
    return number / 2 if role == "rtt" else 1 - number if role == "delivery" else number
