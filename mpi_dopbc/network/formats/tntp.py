"""TNTP road networks and their trips, from the Transportation Networks for Research collection."""

from __future__ import annotations

import math
import re
from pathlib import Path

from mpi_dopbc.errors import InputError
from mpi_dopbc.files.text import error_at, quoted, read_text
from mpi_dopbc.network.draft import Draft, is_integer, to_number
from mpi_dopbc.network.topology import Topology
from mpi_dopbc.progress import Progress

OPENING = r"(\s|[~#].*)*+<(NUMBER OF|FIRST THRU|TOTAL OD|ORIGINAL HEADER|END OF META)"

_COLUMNS = ("init node", "term node", "capacity", "length", "free flow time", "b", "power")
_TOLL = 8  # a column that may be absent, and is checked only if it enters the cost
_ORIGIN = re.compile(r"^[ \t]*origin\b[ \t]*(\S*)", re.I | re.M)

Lines = list[tuple[int, str]]


def read(text: str, path: Path) -> Draft:
    draft = Draft(path)
    if _ORIGIN.search(text):
        raise draft.error("this TNTP file holds trips; give it as --data, with the _net file here")
    metadata, lines = _split(text, path)
    if (count := metadata.get("NUMBER OF LINKS", len(lines))) != len(lines):
        raise draft.error(f"{count:.0f} links are declared, but {len(lines)} follow")
    impassable, progress = [], Progress(f"reading {path.name}: road", len(lines))
    for done, (number, line) in enumerate(lines):
        progress.update(done)
        cells = line.replace(";", " ").split()
        if len(cells) < len(_COLUMNS) or not all(map(is_integer, cells[:2])):
            raise draft.error(f"expected a TNTP link: {', '.join(_COLUMNS)}, ...", number)
        values = [to_number(cell) for cell in cells[2 : len(_COLUMNS)]]
        for index, value in enumerate(values, 2):
            if not value >= 0:
                message = (
                    f"{_COLUMNS[index]} must be a number, 0 or more, not {quoted(cells[index])}"
                )
                raise error_at(path, message, number, index + 1)
        toll = to_number(cells[_TOLL]) if len(cells) > _TOLL else 0.0
        if not _add_road(draft, str(int(cells[0])), str(int(cells[1])), [*values, toll]):
            impassable.append(number)
    if impassable:
        draft.notes.append(
            f"closed {len(impassable)} road(s) with an infinite travel time, the first on line "
            f"{impassable[0]}"
        )

    first_through = metadata.get("FIRST THRU NODE", -math.inf)
    draft.no_through = {node for node in draft.nodes if 0 < int(node) < first_through}
    if (unused := metadata.get("NUMBER OF NODES", 0) - len(draft.nodes)) > 0:
        draft.notes.append(f"dropped {unused:.0f} declared node(s) that no link touches")
    for name in ("toll", "distance"):
        if factor := metadata.get(tag := f"{name.upper()} FACTOR"):
            draft.notes.append(f"<{tag}> counts only if given as --param {name}_factor={factor:g}")
    return draft


def is_trips(text: str) -> bool:
    return re.search(r"^[ \t]*origin[ \t]+\d+\s", text, re.I | re.M) is not None


def read_trips(path: Path, topology: Topology) -> dict[tuple[int, int], float]:
    """Return the positive trips between different agents."""
    metadata, lines = _split(read_text(path), path)
    trips: dict[tuple[int, int], float] = {}
    origin, total = None, 0.0
    progress = Progress(f"reading {path.name}: line", lines[-1][0] if lines else None)
    for number, line in lines:
        progress.update(number)
        if heading := _ORIGIN.match(line):
            origin, line = heading[1], line[heading.end() :]
        for entry in filter(str.strip, line.split(";")):
            destination, _, written = entry.partition(":")
            amount = to_number(written)
            if origin is None or not 0 <= amount < math.inf:
                expected = (
                    "`Origin N`" if origin is None else "`ZONE : TRIPS;`, with 0 or more trips"
                )
                raise error_at(path, f"expected {expected}, not {quoted(entry.strip())}", number)
            total += amount
            if amount == 0 or origin == destination.strip():
                continue
            try:
                pair = topology.agent(origin), topology.agent(destination)
            except InputError as error:
                raise error_at(path, str(error), number) from None
            if pair in trips:
                message = f"trips from {origin} to {destination.strip()} are given twice"
                raise error_at(path, message, number)
            trips[pair] = amount

    declared = metadata.get("TOTAL OD FLOW", total)
    if not math.isclose(total, declared, rel_tol=1e-3):  # the collection rounds its entries
        raise error_at(path, f"the trips sum to {total:g}, but <TOTAL OD FLOW> is {declared:g}")
    if not trips:
        raise error_at(path, "the file holds no trips between different zones")
    return trips


def _split(text: str, path: Path) -> tuple[dict[str, float], Lines]:
    """Return the numbers among the metadata, and the other lines without their comments."""
    metadata, lines = {}, []
    for number, line in enumerate(text.split("\n"), 1):
        line = re.split("[~#]", line, maxsplit=1)[0].strip()
        if tag := re.match(r"<([^>]*)>\s*(\S*)", line):
            name, value = tag[1].strip().upper(), to_number(tag[2])
            if math.isfinite(value):
                metadata[name] = value
            elif name in ("NUMBER OF LINKS", "FIRST THRU NODE"):
                raise error_at(path, f"<{name}> needs a number", number)
        elif line.strip(";"):
            lines.append((number, line))
    return metadata, lines


def _add_road(draft: Draft, start: str, end: str, values: list[float]) -> bool:
    """Add a road, and return whether its travel time is finite. If not, it is closed to traffic."""
    capacity, distance, time, b, power, toll = values
    for node in (start, end):
        if node not in draft.nodes:
            draft.add_node(node)
    passable = math.isfinite(time + b + power)
    link = draft.add_link(start, end, {"capacity": capacity if passable else 0}, one_way=True)
    if passable:
        link.values.update(weight=time, free_flow_time=time, b=b, power=power)
        # "length" would mean km, and these come in feet, miles or km, unmarked.
        link.values.update(distance=distance, toll=toll)
    else:
        link.values.update(free_flow_time=math.inf)
    return passable
