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
        draft.add_node(_name(node.get("id", node.get("name", index))), node)

    for index, link in enumerate(links):
        if not (isinstance(link, dict) and "source" in link and "target" in link):
            raise draft.error(f'link {index + 1} lacks its "source" or its "target"')
    ends = [_name(link[key]) for link in links for key in ("source", "target")]
    if draft.nodes.keys().isdisjoint(ends):  # older D3 and NetworkX count along the list of nodes
        at_position = {str(index): node for index, node in enumerate(draft.nodes)}
        ends = [at_position.get(end, end) for end in ends]
    for link, start, end in zip(links, ends[::2], ends[1::2], strict=True):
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


def _name(node: object) -> str:
    return str(int(node) if isinstance(node, float) and node.is_integer() else node)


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
