"""GraphML. Declared types are ignored, since the Topology Zoo and others get them wrong."""

from __future__ import annotations

from pathlib import Path
from xml.etree.ElementTree import Element

from mpi_dopbc.files.roles import Roles
from mpi_dopbc.network.draft import Draft
from mpi_dopbc.network.formats.xml_tree import PROLOGUE, parse_xml

OPENING = PROLOGUE + r"<(\w+:)?graphml"


def read(text: str, path: Path, roles: Roles) -> Draft:
    draft = Draft(path, chosen=roles.chosen)
    root = parse_xml(text, path, "graphml")
    if (count := len(root.findall("graph"))) != 1:
        raise draft.error(f"expected one <graph>, and found {count}")
    if root.find(".//hyperedge") is not None:
        raise draft.error("hyperedges cannot be read; a link joins two nodes")
    names: dict[str, dict[str | None, str]] = {"node": {}, "edge": {}}
    defaults: dict[str, dict[str, str]] = {"node": {}, "edge": {}}
    for key in root.findall("key"):
        name, domain = key.get("attr.name", key.get("id", "")), key.get("for", "all")
        for kind in names:
            if domain in (kind, "all") or key.get("id") not in names[kind]:
                names[kind][key.get("id")] = name
            if domain in (kind, "all") and draft.may_use(name) and key.findtext("default"):
                defaults[kind][name] = key.findtext("default", "")
    if "osmid" in names["edge"].values():  # OSMnx measures its roads in metres
        names["edge"] = {k: "length_m" if n == "length" else n for k, n in names["edge"].items()}

    def attributes(element: Element) -> dict[str, str]:
        given = {
            names[element.tag].get(data.get("key"), data.get("key", "")): value
            for data in element.findall("data")
            if (value := (data.text or "").strip())
        }
        return defaults[element.tag] | given

    def required(element: Element, name: str) -> str:
        if name not in element.attrib:
            raise draft.error(f"<{element.tag}> without its {name}")
        return element.attrib[name]

    for node in root.iter("node"):
        draft.add_node(required(node, "id"), _drawn_by_yed(node) | attributes(node))
    for graph in root.iter("graph"):
        default = "true" if graph.get("edgedefault") == "directed" else "false"
        for edge in graph.findall("edge"):
            ends = required(edge, "source"), required(edge, "target")
            one_way = edge.get("directed", default) in ("true", "1")
            draft.add_link(*ends, attributes(edge), one_way=one_way)
    return draft


def _drawn_by_yed(node: Element) -> dict[str, str | None]:
    geometry = node.find("data/*/Geometry")
    place = {} if geometry is None else geometry.attrib
    return {"label": node.findtext("data/*/NodeLabel"), **place}
