"""Pajek's .net files.

NetworkX's reader would take `*Arcs` followed by `*Edges` for one section, misread the lists, and
merge nodes that share a label, all without a warning. So the sections are read here.
"""

from __future__ import annotations

import math
import re
from pathlib import Path

from mpi_dopbc.files.roles import Roles
from mpi_dopbc.files.text import quoted
from mpi_dopbc.network.draft import Draft, to_number

OPENING = r"(%.*|\s)*+\*(vertices|network)"

_SECTIONS = ("*network", "*vertices", "*arcs", "*edges", "*arcslist", "*edgeslist", "*matrix")
Rows = list[tuple[int, list[str]]]  # each row's line number, and its words


def read(text: str, path: Path, roles: Roles) -> Draft:
    draft = Draft(path, chosen=roles.chosen)
    sections = _sections(text, draft)
    if [kind for kind, *_ in sections].count("*vertices") != 1:
        raise draft.error("expected one network, with one line `*Vertices N`")
    for kind, count, rows in sections:
        lengths = {len(rows), *(len(row) for _, row in rows)}
        if kind == "*vertices":
            _add_vertices(count, rows, draft)
        elif kind == "*matrix" and lengths != {len(draft.nodes)}:
            raise draft.error("*Matrix needs a row and a column for each vertex")
        for index, (line, row) in enumerate(rows if kind not in _SECTIONS[:2] else [], 1):
            links: list[tuple[str, str, str | None]]
            if kind == "*matrix":
                links = [(str(index), str(j), w) for j, w in enumerate(row, 1) if to_number(w)]
            elif kind.endswith("list"):
                links = [(row[0], target, None) for target in row[1:]]
            elif len(row) < 2:
                raise draft.error("a link needs two ends", line)
            else:
                has_weight = len(row) > 2 and not math.isnan(to_number(row[2]))
                links = [(row[0], row[1], row[2] if has_weight else None)]
            for source, target, weight in links:
                draft.add_link(
                    source, target, {"weight": weight}, one_way="edges" not in kind, line=line
                )
    return draft


def _sections(text: str, draft: Draft) -> list[tuple[str, str, Rows]]:
    """Return each section's keyword, the word after that, and its rows."""
    sections: list[tuple[str, str, Rows]] = [("*network", "", [])]
    for line, written in enumerate(text.split("\n"), 1):
        row = [word.strip('"') for word in re.findall(r'"[^"]*"|\S+', written)]
        if not row or row[0].startswith("%"):
            continue
        if not row[0].startswith("*"):
            sections[-1][2].append((line, row))
        elif row[0].lower() in _SECTIONS:
            sections.append((row[0].lower(), "".join(row[1:2]), []))
        elif row[0].lower() in ("*partition", "*vector", "*permutation", "*cluster"):
            break  # a project file goes on with facts about the vertices
        else:
            raise draft.error(
                f"expected a Pajek section such as *Edges, not {quoted(row[0])}", line
            )
    return sections


def _add_vertices(count: str, rows: Rows, draft: Draft) -> None:
    """Vertices are 1 to N, and need not be listed. Some programs number them otherwise."""
    if not re.fullmatch("[0-9]{1,12}", count) or len(rows) > int(count):
        raise draft.error(f"*Vertices counts {quoted(count)}, and {len(rows)} follow")
    draft.check_size(int(count), 0)
    for line, (vertex, *rest) in rows:
        draft.add_node(vertex, dict(zip(("label", "x", "y"), rest, strict=False)), line)
    for vertex in map(str, range(1, int(count) + 1) if len(rows) < int(count) else ()):
        if vertex not in draft.nodes:
            draft.add_node(vertex)
