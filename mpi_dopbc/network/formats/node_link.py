"""Node-link JSON, as NetworkX, D3 and TopoHub write it."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

from mpi_dopbc.files.limits import check_nesting, depth_of
from mpi_dopbc.files.roles import Roles
from mpi_dopbc.files.text import error_at
from mpi_dopbc.network.draft import Draft, look_geographic

OPENING = r'\s*(\{\s*["}]|\[\s*[\[{])'


def read(text: str, path: Path, roles: Roles) -> Draft:
    try:
        document = json.loads(text)
    except json.JSONDecodeError as error:
        raise error_at(path, f"not valid JSON: {error.msg}", error.lineno, error.colno) from None
    except (RecursionError, ValueError):
        raise error_at(path, "the nesting is too deep, or a number too long") from None
    check_nesting(path, depth_of(document))
    return from_document(document, path, roles)


def from_document(document: Any, source: object, roles: Roles | None = None) -> Draft:
    draft = Draft(source, chosen=roles.chosen if roles else {})
    nodes = _list_under(document, draft, "nodes")
    links = _list_under(document, draft, "edges", "links")
    nodes = [node if isinstance(node, dict) else {"id": node} for node in nodes]
    for index, link in enumerate(links):
        if not (isinstance(link, dict) and "source" in link and "target" in link):
            raise draft.error(f'link {index + 1} lacks its "source" or its "target"')
    ends = [_end(link[key]) for link in links for key in ("source", "target")]
    ids, names = _identify(nodes, ends, draft)
    for name, node in zip(ids, nodes, strict=True):
        draft.add_node(name, node)
    one_way = document.get("directed") in (True, "true")
    for link, start, end in zip(links, names[::2], names[1::2], strict=True):
        draft.add_link(start, end, link, one_way=one_way)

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


def _end(end: Any) -> Any:
    """D3 replaces a link's ends with the nodes themselves once it has laid them out."""
    return end.get("id", end.get("index", end.get("name"))) if isinstance(end, dict) else end


def _identify(
    nodes: list[dict[str, Any]], ends: list[Any], draft: Draft
) -> tuple[list[str], list[str]]:
    """Return the ids of the nodes and of the links' ends.

    Older D3 and NetworkX give an end as a position in the list of nodes.
    """
    ids = [_name(node.get("id", node.get("name", index))) for index, node in enumerate(nodes)]
    names = [_name(end) for end in ends]
    positions = [str(index) for index in range(len(nodes))]
    if not ends or not set(names) <= set(positions):
        return ids, names
    are_numbers = not any(isinstance(end, str) for end in ends)
    if are_numbers and all("id" not in n and isinstance(n.get("name"), str) for n in nodes):
        ids = ids if len(set(ids)) == len(ids) else positions  # the names are only labels
    elif set(names) <= set(ids):
        return ids, names
    else:
        draft.notes.append("took the links' ends as positions in the list of nodes, not as ids")
    return ids, [ids[int(name)] for name in names]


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
