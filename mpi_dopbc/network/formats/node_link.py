"""Node-link JSON, as NetworkX, D3 and TopoHub write it."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

from mpi_dopbc.files.limits import check_nesting, depth_of
from mpi_dopbc.files.text import error_at
from mpi_dopbc.network.draft import Draft
from mpi_dopbc.network.geography import look_geographic

OPENING = r'\s*(\{\s*["}]|\[\s*[\[{])'


def read(text: str, path: Path) -> Draft:
    try:
        document = json.loads(text)
    except json.JSONDecodeError as error:
        raise error_at(path, f"not valid JSON: {error.msg}", error.lineno, error.colno) from None
    except (RecursionError, ValueError):
        raise error_at(path, "the nesting is too deep, or a number too long") from None
    check_nesting(path, depth_of(document))
    return from_document(document, path)


def from_document(document: Any, source: object) -> Draft:
    draft = Draft(source)
    nodes, links = (
        _list_under(document, draft, "nodes"),
        _list_under(document, draft, "edges", "links"),
    )
    for index, node in enumerate(nodes):
        node = node if isinstance(node, dict) else {"id": node}
        draft.add_node(str(node.get("id", node.get("name", index))), node)

    for index, link in enumerate(links):
        if not (isinstance(link, dict) and "source" in link and "target" in link):
            raise draft.error(f'link {index + 1} lacks its "source" or its "target"')
    ends = [link[key] for link in links for key in ("source", "target")]
    by_position = dict(enumerate(draft.nodes)) if _are_positions(ends, nodes) else {}
    for link in links:
        start, end = (
            by_position.get(link[key], str(link[key])) if by_position else str(link[key])
            for key in ("source", "target")
        )
        draft.add_link(start, end, link, one_way=document.get("directed") is True)

    if isinstance(graph := document.get("graph"), dict):
        _add_demands(graph.get("demands"), draft)
        if "stats" in graph:
            _interpret_topohub(draft)
    return draft


def _list_under(document: Any, draft: Draft, *keys: str) -> list[Any]:
    for key in keys:
        if isinstance(document, dict) and isinstance(document.get(key), list):
            return document[key]
    raise draft.error(f"node-link JSON needs a list under {' or '.join(map(json.dumps, keys))}")


def _are_positions(ends: list[Any], nodes: list[Any]) -> bool:
    """Whether links count along the list of nodes, as in older D3 and NetworkX, and name no ids."""
    ids = {str(node.get("id") if isinstance(node, dict) else node) for node in nodes}
    return all(type(end) is int for end in ends) and ids.isdisjoint(map(str, ends))


def _add_demands(demands: Any, draft: Draft) -> None:
    if not demands:
        return
    if not (isinstance(demands, dict) and all(isinstance(row, dict) for row in demands.values())):
        draft.notes.append("ignored the demands, which are not {source: {target: amount}}")
        return
    for source, row in demands.items():
        for target, amount in row.items():
            draft.add_demand(str(source), str(target), amount)


def _interpret_topohub(draft: Draft) -> None:
    """TopoHub's `pos` is in degrees, except for the SNDlib networks that are only drawings.

    It measures `dist` as if those were degrees too, so their lengths mean nothing.
    """
    draft.geographic = look_geographic(draft.points.values())
    if draft.demands and not draft.geographic:
        for link in draft.links:
            link.values.pop("length", None)
