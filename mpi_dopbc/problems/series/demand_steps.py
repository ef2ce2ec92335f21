"""A file that holds one step's traffic matrix, from SNDlib, TOTEM or REPETITA."""

from __future__ import annotations

import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from mpi_dopbc.files.text import error_at
from mpi_dopbc.network.formats import repetita, sndlib, sndlib_xml, totem
from mpi_dopbc.network.formats.xml_tree import parse_xml


class Step(NamedTuple):
    """A matrix as it is written. What the file does not state is empty."""

    demands: list[tuple[str, str, str]]  # source, target, volume
    time: str = ""
    unit: str = ""
    has_links: bool = False  # a network's own file may hold demands too


def read_step(text: str, path: Path) -> Step | None:
    """Return the matrix in a file of one of these formats, and None for any other."""
    for opening, read in _READERS.items():
        if re.match(opening, text[: 2**16], re.I):
            return read(text, path)
    return None


def _sndlib_xml(text: str, path: Path) -> Step:
    root = parse_xml(text, path, "network")
    demands = [
        (*sndlib_xml.ends(demand), demand.findtext("demandValue", ""))
        for demand in root.findall("demands/demand")
    ]
    time, unit = (root.findtext(f"meta/{key}", "").strip() for key in ("time", "unit"))
    return Step(demands, time, unit, root.find("networkStructure/links/link") is not None)


def _sndlib(text: str, path: Path) -> Step:
    records = list(sndlib.records(text, path, "DEMANDS"))
    meta = dict(re.findall(r"^[ \t]*(time|unit)[ \t]*=[ \t]*(\S+)", text, re.M))
    demands = [(f[0], f[1], f[2]) for section, _, f in records if section == "DEMANDS"]
    has_links = any(section == "LINKS" for section, *_ in records)
    return Step(demands, meta.get("time", ""), meta.get("unit", ""), has_links)


def _totem(text: str, path: Path) -> Step:
    root = parse_xml(text, path, "TrafficMatrixFile")
    if len(root.findall("IntraTM")) != 1:
        raise error_at(path, "expected one <IntraTM>, the traffic within one network")
    demands = [
        (source.get("id", ""), target.get("id", ""), target.text or "")
        for source in root.findall("IntraTM/src")
        for target in source.findall("dst")
    ]
    units = [unit.get("value", "") for unit in root.findall("info/units/unit[@type='bandwidth']")]
    return Step(demands, root.findtext("info/date", "").strip(), "".join(units))


def _repetita(text: str, path: Path) -> Step:
    rows = repetita.section(text, path, "DEMANDS")
    return Step([(source, target, volume) for _, (_, source, target, volume) in rows])


def _network(text: str, path: Path) -> Step:
    return Step([], has_links=True)


_READERS: dict[str, Callable[[str, Path], Step]] = {
    sndlib_xml.OPENING: _sndlib_xml,
    sndlib.OPENING: _sndlib,
    totem.DEMANDS_OPENING: _totem,
    repetita.DEMANDS_OPENING: _repetita,
    totem.OPENING: _network,
    repetita.OPENING: _network,
}
