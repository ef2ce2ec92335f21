"""Check a draft for the marks that a misread file leaves, whichever reader made it.

A mark is refused where the result would probably be wrong and an option can settle it. Otherwise
it gets a warning, since a network may really be so.
"""

from __future__ import annotations

import re
from collections import Counter

import networkx as nx

from mpi_dopbc.files.text import log, quoted
from mpi_dopbc.network.draft import ADDED_UP, Draft, is_integer
from mpi_dopbc.network.topology import MISREAD

_EARTH_CIRCUMFERENCE_KM = 40_075
_KEYWORD = re.compile(
    r"u?(int|float)\d*|integer|double|real|number|numeric|str|string|text|char|bool|boolean|object"
    r"|new|edit|set|add|conn|edge|link|arc|line|branch|node|vertex|bus|source|target|src|dst|from|to",
    re.I,
)
_SETTING = re.compile(r"[\w.]+=\S+|\w+:")
_SEPARATOR = re.compile(r"[\s,;|]+")


def check_outcome(draft: Draft, *, has_rounds: bool, uses_latencies: bool, is_cut: bool) -> None:
    """Refuse or warn of a probable misread.

    The flags say whether the run gives --round-seconds, takes latencies from the links, and keeps
    only the largest component.
    """
    _check_nodes(draft, is_cut)
    _check_lengths(draft, uses_latencies)
    _check_times(draft, has_rounds)


def _check_nodes(draft: Draft, is_cut: bool) -> None:
    """Look for nodes that are a file's own words, or several cells that were not split."""
    words = [node for node in draft.nodes if not is_integer(node)]
    keywords = set(filter(_KEYWORD.fullmatch, words))
    settings = set(filter(_SETTING.fullmatch, words))
    joined = {node for node in words if not draft.nodes.keys().isdisjoint(_pieces(node))}
    if not draft.links or not (keywords or settings or joined):
        return
    graph = nx.Graph(link[:2] for link in draft.links)
    parts = list(nx.connected_components(graph))

    def share(nodes: set[str]) -> float:
        return sum(not nodes.isdisjoint(link[:2]) for link in draft.links) / len(draft.links)

    hubs = {node for node in keywords if len(graph) > 3 and share({node}) == 1}
    strays = {node for part in parts if part <= keywords and len(parts) > 1 for node in part}
    if share(settings) > 0.5:
        suspects, cause, is_sure = settings, "is a setting rather than a name", True
    elif share(joined) > 0.5:
        suspects, is_sure = joined, len(parts) > 1
        cause = "looks like several cells; use one separator throughout"
    elif hubs:
        suspects, cause, is_sure = hubs, "is a keyword, and an end of every link", True
    elif strays:
        suspects, is_sure = strays, not is_cut
        cause = "is a keyword or a type, apart from the rest; begin a row that is no link with #"
    else:
        return
    cause = f"the node {quoted(next(node for node in words if node in suspects))} {cause}"
    if is_sure and draft.doubt and "source" not in draft.chosen:
        raise draft.doubt(cause, "source=COLUMN", "target=COLUMN")
    _warn(draft, cause)


def _pieces(node: str) -> list[str]:
    return pieces if len(pieces := _SEPARATOR.split(node)) > 1 else []


def _check_lengths(draft: Draft, uses_latencies: bool) -> None:
    """Look for a length without a unit that cannot be in km, and from which a latency follows."""
    lengths = (link.values.get("length", 0) for link in draft.links if "latency" not in link.values)
    if (key := draft.unitless_length) and (km := max(lengths, default=0)) > _EARTH_CIRCUMFERENCE_KM:
        cause = f"a {key} of {km:g} has no unit, and in km it is longer than the Earth's equator"
        advice = f"if it is in metres, name it length_m or give --topology-columns length={key}:m"
        if not uses_latencies:
            return _warn(draft, f"{cause}; {advice}")
        if draft.doubt:
            raise draft.doubt(f"{cause} (if that is so: length={key}:km)", f"length={key}:m")
        raise draft.error(f"{cause}; {advice}")
    return None


def _check_times(draft: Draft, has_rounds: bool) -> None:
    """Look for links that have times, though they were read as fixed."""
    if not (key := draft.unused_time):
        return None
    counts = Counter(link[:2] for link in draft.links)
    repeats = [link for link in draft.links if counts[link[:2]] > 1]
    has_delays = any(
        link.values.keys() & {"latency", "length", "bandwidth"} for link in draft.links
    )
    if any(link.values.keys() & ADDED_UP for link in repeats):
        cause = "pairs of nodes repeat, and their capacities would be summed as parallel links'"
    elif has_rounds and (repeats or not has_delays):
        cause = "--round-seconds is given, but the links would work in every round"
    else:
        return None
    if not draft.doubt:  # only a table can be a trace
        return _warn(draft, f"{cause}, whatever their {quoted(key)}")
    other = "weight" if key == "3" else "ignore"  # a third column without a name
    raise draft.doubt(f"{cause}. Column {key} may be a time (if not: {other}={key})", f"time={key}")


def _warn(draft: Draft, cause: str) -> None:
    log.warning("%s: %s%s", draft.source, MISREAD, cause)
    draft.notes.append(MISREAD + cause)
