"""The names under which files give a node's or a link's attributes, and their values."""

from __future__ import annotations

import functools
import math
import re
from collections.abc import Iterable
from typing import NamedTuple

from mpi_dopbc.files.cells import plain_name


class Attribute(NamedTuple):
    name: str
    scale: float = 1.0  # from the file's unit to ours
    rank: int = 0  # of two spellings in one file, the lower wins
    has_unit: bool = False


LINK_ATTRIBUTES = ("capacity", "weight", "latency", "length")

_SPELLINGS = {
    "label": ["label", "name"],
    "longitude": ["longitude", "lon", "lng", "long"],
    "latitude": ["latitude", "lat"],
    "x": ["x"],
    "y": ["y"],
    "pos": ["pos"],
    "capacity": ["capacity", "cap", "bandwidth", "bw", "linkspeedraw"],
    "weight": ["weight", "cost", "metric", "igpweight", "igpmetric", "ospfweight"],
    "latency": ["latency", "delay"],
    "length": ["length", "distance", "dist"],
}
_BIT_RATES = {
    prefix + rate: scale
    for prefix, scale in {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12}.items()
    for rate in ("bps", "bit/s", "b/s")
}
_UNITS = {
    "capacity": _BIT_RATES,
    "latency": {"s": 1.0, "sec": 1.0, "seconds": 1.0}
    | {"ms": 1e-3, "msec": 1e-3, "us": 1e-6, "\u03bcs": 1e-6, "ns": 1e-9},
    "length": {"km": 1.0, "m": 1e-3, "mi": 1.609344, "miles": 1.609344},
}


@functools.lru_cache(maxsize=1024)
def attribute_named(key: str) -> Attribute | None:
    """Return what a key such as `Latitude`, `delay_ms` or `Capacity (Mbit/s)` stands for."""
    plain, *bracketed = re.split(r"[(\[]", plain_name(key).rstrip(")]"), maxsplit=1)
    for name, spellings in _SPELLINGS.items():
        units = _UNITS.get(name, {})
        for rank, spelling in enumerate(spellings):
            if not plain.startswith(spelling):
                continue
            unit = plain.removeprefix(spelling) + "".join(bracketed)
            if name in ("latency", "length") and unit:
                if unit in units:
                    return Attribute(name, units[unit], rank, has_unit=True)
            elif plain == spelling or unit in units:  # capacities stay in the demands' unit
                return Attribute(name, rank=rank)
    return None


def is_link_attribute(key: str) -> bool:
    attribute = attribute_named(key)
    return attribute is not None and attribute.name in LINK_ATTRIBUTES


@functools.lru_cache(maxsize=1024)
def resembles_link_attribute(key: str) -> bool:
    """Whether a reader of the file might expect `key` to be used, as `length_ft` or `value`."""
    spellings = (spelling for name in LINK_ATTRIBUTES for spelling in _SPELLINGS[name])
    return plain_name(key).startswith(("value", *spellings))


def choose_keys(keys: Iterable[object]) -> dict[str, tuple[object, Attribute]]:
    """Return the key that gives each attribute: `weight` before `cost`, whatever their order."""
    chosen: dict[str, tuple[object, Attribute]] = {}
    for key in keys:
        if attribute := attribute_named(str(key)):
            rival = chosen.get(attribute.name)
            if rival is None or attribute.rank < rival[1].rank:
                chosen[attribute.name] = key, attribute
    return chosen


def to_number(value: object, attribute: Attribute | None = None) -> float:
    """Return a value such as 3, "3.5" or "5 ms" in the attribute's unit, or else NaN."""
    name, scale, *_ = attribute or ("", 1.0)
    if isinstance(value, bool):
        return math.nan
    try:
        return float(value) * scale  # type: ignore[arg-type]
    except (TypeError, ValueError, OverflowError):
        quantity = re.fullmatch(r"(\d+(?:\.\d+)?) ?(\D+)", value) if type(value) is str else None
    if not quantity:
        return math.nan
    bits = 8 if quantity[2].endswith(("B/s", "Bps")) else 1
    return bits * float(quantity[1]) * _UNITS.get(name, {}).get(quantity[2].casefold(), math.nan)
