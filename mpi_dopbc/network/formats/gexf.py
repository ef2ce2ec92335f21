"""Gephi's GEXF, through NetworkX, which is handed XML that was checked and made uniform."""

from __future__ import annotations

import io
from pathlib import Path
from xml.etree.ElementTree import tostring

import networkx as nx

from mpi_dopbc.files.roles import Roles
from mpi_dopbc.network.draft import Draft, add_graph
from mpi_dopbc.network.formats.xml_tree import PROLOGUE, parse_xml

OPENING = PROLOGUE + r"<(\w+:)?gexf"


def read(text: str, path: Path, roles: Roles) -> Draft:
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
