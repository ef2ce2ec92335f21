"""The table of formats, and the choice of one for a file."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from mpi_dopbc.errors import unknown
from mpi_dopbc.files.delimited import split_rows
from mpi_dopbc.files.text import error_at, read_text
from mpi_dopbc.network.draft import Draft
from mpi_dopbc.network.formats import (
    adjacency,
    dot,
    edge_list,
    gml,
    graphml,
    matrix_market,
    node_link,
    sndlib,
    sndlib_xml,
    tntp,
)

_HEAD_CHARACTERS = 2**16
_UNSUPPORTED = {
    "a web page; download the raw file": r"\s*<(!doctype html|html)",
    "GEXF; save the graph as GraphML": r"(?s)\s*<.*?<gexf|\s*<gexf",
    "a Rocketfuel router map; use its weights.intra or latencies.intra": r"\s*-?\d+ @\S+ .*->",
    "Pajek's format; save the graph as GML": r"(%.*\n|\s)*+\*(vertices|network)",
    "LEDA's format; save the graph as GML": r"(#.*\n|\s)*+LEDA\.GRAPH",
    "DIMACS; save the graph as an edge list": r"(c\b.*\n|\s)*+p [a-z]+ \d+ \d+\s+[acen]\s",
    "NetworkX's adjacency list; use write_edgelist": r"#.*\n# GMT ",
}


class Format(NamedTuple):
    read: Callable[[str, Path], Draft]
    opening: str = ""  # a regular expression for the way its files begin
    suffixes: tuple[str, ...] = ()


FORMATS = {
    "matrix-market": Format(matrix_market.read, matrix_market.OPENING, (".mtx",)),
    "sndlib": Format(sndlib.read, sndlib.OPENING),
    "sndlib-xml": Format(sndlib_xml.read, sndlib_xml.OPENING),
    "tntp": Format(tntp.read, tntp.OPENING, (".tntp",)),
    "graphml": Format(graphml.read, graphml.OPENING, (".graphml", ".xml")),
    "json": Format(node_link.read, node_link.OPENING, (".json",)),
    "dot": Format(dot.read, dot.OPENING, (".dot", ".gv")),
    "gml": Format(gml.read, gml.OPENING, (".gml",)),
    "adjacency": Format(adjacency.read),
    "edge-list": Format(edge_list.read),
}


def read_draft(
    path: Path, file_format: str | None = None, columns: Mapping[str, Any] | None = None
) -> Draft:
    if file_format and file_format not in FORMATS:
        raise unknown("--topology-format", file_format, FORMATS)
    notes: list[str] = []
    text = read_text(path, notes.append)
    name = file_format or _detect(text, path)
    draft = FORMATS[name].read(text, path) if name else _read_table(text, path)
    draft.notes[:0] = notes
    return draft


def _detect(text: str, path: Path) -> str | None:
    """Go by the content, then by the suffix. What neither marks is a table."""
    head, file_name = text[:_HEAD_CHARACTERS], path.name.lower().removesuffix(".gz")
    for kind, opening in _UNSUPPORTED.items():
        if re.match(opening, head, re.I):
            raise error_at(path, f"this is {kind}")
    for name, candidate in FORMATS.items():
        if candidate.opening and re.match(candidate.opening, head, re.I):
            return name
    for name, candidate in FORMATS.items():
        if file_name.endswith(candidate.suffixes):
            return name
    if file_name.endswith(".lgl"):  # its rows of a neighbour and a weight look like links
        raise error_at(path, "this is LGL; save the graph as GML")
    return None


def _read_table(text: str, path: Path) -> Draft:
    if edge_list.is_marked(text):
        return edge_list.read(text, path)
    sheet = split_rows(text, path)
    if adjacency.recognises(sheet):
        return adjacency.from_sheet(sheet)
    return edge_list.from_sheet(sheet, text)
