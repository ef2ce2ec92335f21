"""The XML of a TOTEM domain, which is the network that TOTEM's traffic matrices refer to."""

from __future__ import annotations

from pathlib import Path

from mpi_dopbc.network.draft import Draft
from mpi_dopbc.network.formats.xml_tree import PROLOGUE, parse_xml

OPENING = PROLOGUE + r"<(\w+:)?domain[\s>]"
DEMANDS_OPENING = PROLOGUE + r"<(\w+:)?TrafficMatrixFile"


def read(text: str, path: Path) -> Draft:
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
