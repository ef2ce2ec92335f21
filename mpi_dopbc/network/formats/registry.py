"""The table of formats, and the choice of one for a file."""

from __future__ import annotations

import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from mpi_dopbc.errors import unknown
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


def read_draft(path: Path, file_format: str | None = None) -> Draft:
    if file_format and file_format not in FORMATS:
        raise unknown("--topology-format", file_format, FORMATS)
    text = read_text(path)
    return FORMATS[file_format or _detect(text, path)].read(text, path)


def _detect(text: str, path: Path) -> str:
    """Go by the content, then by the suffix. What neither marks is a table."""
    head = text[:_HEAD_CHARACTERS]
    for kind, opening in _UNSUPPORTED.items():
        if re.match(opening, head, re.I):
            raise error_at(path, f"this is {kind}")
    for name, candidate in FORMATS.items():
        if candidate.opening and re.match(candidate.opening, head, re.I):
            return name
    for name, candidate in FORMATS.items():
        if path.name.lower().removesuffix(".gz").endswith(candidate.suffixes):
            return name
    return "adjacency" if adjacency.recognises(text, path) else "edge-list"
