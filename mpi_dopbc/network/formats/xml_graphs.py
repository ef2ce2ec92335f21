"""Networks in XML: GraphML, Gephi's GEXF, and TOTEM's domains."""

from __future__ import annotations

import io
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError, iterparse, tostring

import networkx as nx
from defusedxml import DefusedXmlException, ElementTree

from mpi_dopbc.files.limits import check_nesting
from mpi_dopbc.files.roles import Roles
from mpi_dopbc.files.text import error_at, quoted
from mpi_dopbc.network.draft import Draft, add_graph

PROLOGUE = r"(?s)(\s|<\?.*?\?>|<!--.*?-->|<!doctype[^>\[]*(\[.*?\]\s*)?>)*+"

GRAPHML_OPENING = PROLOGUE + r"<(\w+:)?graphml"

GEXF_OPENING = PROLOGUE + r"<(\w+:)?gexf"

TOTEM_OPENING = PROLOGUE + r"<(\w+:)?domain[\s>]"
TOTEM_DEMANDS_OPENING = PROLOGUE + r"<(\w+:)?TrafficMatrixFile"


def read_graphml(text: str, path: Path, roles: Roles) -> Draft:
    """Read GraphML. Declared types are ignored: the Topology Zoo and others get them wrong."""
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


def read_gexf(text: str, path: Path, roles: Roles) -> Draft:
    """Read GEXF through NetworkX, which is handed XML that was checked and made uniform."""
    draft = Draft(path, chosen=roles.chosen)
    root = parse_xml(text, path, "gexf")
    root.attrib = {"xmlns": "http://www.gexf.net/1.2draft"}  # every NetworkX knows this version
    for attribute in root.iter("attribute"):
        attribute.set("type", "string")
    for element in root.findall("graph"):
        default = element.get("defaultedgetype", "undirected")
        kinds = [edge.get("type", default) for edge in element.iter("edge")]
        is_directed = "directed" in kinds  # NetworkX takes no mixture but this one
        element.attrib = {
            "defaultedgetype": "directed" if is_directed else "",
            "timeformat": "date",
        }
        for edge, kind in zip(element.iter("edge"), kinds, strict=True):
            edge.set("type", "mutual" if is_directed and kind != "directed" else "")
    try:
        graph = nx.read_gexf(io.BytesIO(tostring(root)))
    except (nx.NetworkXError, ValueError, KeyError, TypeError, RuntimeError) as error:
        raise draft.error(f"the GEXF is not valid: {error}") from None
    declared = {node.get("id"): node.find("position") for node in root.iter("node")}
    for node, attributes in graph.nodes.items():
        if node not in declared:
            raise draft.error(f"a link ends at {node!r}, which is not a node")
        if (position := declared[node]) is not None:
            attributes.update(position.attrib)
    for *_, attributes in graph.edges(data=True):
        attributes.update(graph.graph.get("edge_default", {}) | attributes)
    add_graph(draft, graph)
    return draft


def read_totem(text: str, path: Path) -> Draft:
    """Read a domain, which is the network that TOTEM's traffic matrices refer to."""
    draft = Draft(path)
    root = parse_xml(text, path, "domain")
    units = {"bandwidth": "kbps", "delay": "ms"}  # the format's defaults
    units |= {u.get("type", ""): u.get("value", "") for u in root.findall("info/units/unit")}
    metrics = {
        link.get("id"): link.findtext("static/metric") for link in root.findall("igp/links/link")
    }
    for node in root.findall("topology/nodes/node"):
        place = {k: v for at in node.findall("location") for k, v in at.attrib.items()}
        is_hidden = all(not value.strip("0.") for value in place.values())  # anonymised
        draft.add_node(node.get("id", ""), None if is_hidden else place)
    for link in root.findall("topology/links/link"):
        ends = {end.tag: end.get("node", "") for end in link}
        values = {
            f"capacity ({units['bandwidth'].lower()})": link.findtext("bw"),
            f"latency ({units['delay']})": link.findtext("delay"),
            "weight": metrics.get(link.get("id")),
        }
        draft.add_link(ends.get("from", ""), ends.get("to", ""), values, one_way=True)
    return draft


def parse_xml(text: str, path: Path, root: str) -> Element:
    """Return the element `root` without namespaces. Entities and deep nesting are refused."""
    depth = 0
    # Entities can be declared only in a DOCTYPE. Without one the faster parser is just as safe.
    parse = ElementTree.iterparse if "<!DOCTYPE" in text else iterparse
    try:
        for event, element in parse(io.StringIO(text.lstrip()), ("start", "end")):
            if event == "start":
                check_nesting(path, depth := depth + 1)
            else:
                depth -= 1
                element.tag = element.tag.rpartition("}")[2]
    except DefusedXmlException:
        raise error_at(path, "the XML declares entities, which are never expanded") from None
    except (ParseError, ElementTree.ParseError) as error:
        raise error_at(path, f"the XML is damaged or cut short: {error}") from None
    if element.tag != root:
        raise error_at(path, f"expected <{root}>, but the XML holds {quoted(element.tag)}")
    return element


def _drawn_by_yed(node: Element) -> dict[str, str | None]:
    geometry = node.find("data/*/Geometry")
    place = {} if geometry is None else geometry.attrib
    return {"label": node.findtext("data/*/NodeLabel"), **place}
