"""SNDlib's XML format."""

from __future__ import annotations

from pathlib import Path
from xml.etree.ElementTree import Element

from mpi_dopbc.network.draft import Draft
from mpi_dopbc.network.formats.sndlib import Offer, add_offers
from mpi_dopbc.network.formats.xml_tree import PROLOGUE, parse_xml
from mpi_dopbc.network.geography import look_geographic

OPENING = PROLOGUE + r"<(\w+:)?network[\s>]"


def read(text: str, path: Path) -> Draft:
    draft = Draft(path)
    root = parse_xml(text, path, "network")
    for node in root.findall("networkStructure/nodes/node"):
        if "id" not in node.attrib:
            raise draft.error("<node> without its id")
        draft.add_node(node.attrib["id"], {k: node.findtext(f"coordinates/{k}") for k in "xy"})
    is_drawing = root.find("networkStructure/nodes[@coordinatesType='pixel']") is not None
    draft.geographic = not is_drawing and look_geographic(draft.points.values())
    for demand in root.findall("demands/demand"):
        draft.add_demand(*ends(demand), demand.findtext("demandValue", ""))
    offers = [
        Offer(
            *ends(link),
            installed=link.findtext("preInstalledModule/capacity", "0"),
            routing_cost=link.findtext("routingCost", "0"),
            modules=[m.text or "" for m in link.findall("additionalModules/addModule/capacity")],
        )
        for link in root.findall("networkStructure/links/link")
    ]
    add_offers(draft, offers)
    return draft


def ends(element: Element) -> tuple[str, str]:
    return element.findtext("source", "").strip(), element.findtext("target", "").strip()
