"""SNDlib's native format: sections of nodes, links and demands, in parentheses.

SNDlib's XML format.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element

from mpi_dopbc.files.text import error_at, quoted
from mpi_dopbc.network.attributes import to_number
from mpi_dopbc.network.draft import Draft, look_geographic
from mpi_dopbc.network.formats.xml_graphs import PROLOGUE, parse_xml

OPENING = r"(\s|#.*)*+(\?SNDlib|(META|NODES)\s*\(\s*\n)"

_ENDS = r"\S+ \( (\S+) (\S+) \)"
_RECORDS = {  # each with its form, for messages
    "NODES": (r"([^\s()]+)(?: \( (?:(\S+) (\S+) )?\))?", "ID ( X Y )"),
    "LINKS": (
        _ENDS + r" (\S+) \S+ (\S+) \S+(?: \(((?: \S+ \S+)*) \))?",
        "ID ( SOURCE TARGET ) CAPACITY COST ROUTING_COST SETUP_COST ( MODULES )",
    ),
    "DEMANDS": (_ENDS + r" \S+ (\S+) \S+", "ID ( SOURCE TARGET ) UNIT VALUE MAX_LENGTH"),
}

XML_OPENING = PROLOGUE + r"<(\w+:)?network[\s>]"


class Offer(NamedTuple):
    """A link of a design problem: what is installed on it, and what could be."""

    source: str
    target: str
    installed: str
    routing_cost: str
    modules: list[str]
    line: int | None = None


def read(text: str, path: Path) -> Draft:
    draft = Draft(path)
    offers = []
    for section, line, fields in records(text, path, "LINKS"):
        if section == "NODES":
            draft.add_node(fields[0], {"x": fields[1], "y": fields[2]}, line)
        elif section == "LINKS":
            source, target, installed, cost, modules = fields
            offers.append(Offer(source, target, installed, cost, modules.split()[::2], line))
        else:
            draft.add_demand(fields[0], fields[1], fields[2], line)
    draft.geographic = look_geographic(draft.points.values())
    add_offers(draft, offers)
    return draft


def add_offers(draft: Draft, offers: list[Offer]) -> None:
    """Add links with their installed capacity, or else that of their largest module."""
    if not offers and draft.demands:
        raise draft.error("this SNDlib file holds demands but no links; use the network's file")

    def number(offer: Offer, written: str) -> float:
        if not 0 <= (value := to_number(written)) < math.inf:
            message = f"link {offer.source} - {offer.target}: {quoted(written)} is not 0 or more"
            raise draft.error(message, offer.line)
        return value

    weighted = all(number(offer, offer.routing_cost) > 0 for offer in offers)
    assumed = 0
    for offer in offers:
        capacity = number(offer, offer.installed)
        if not capacity and offer.modules:
            capacity = max(number(offer, module) for module in offer.modules)
            assumed += 1
        values = {"capacity": capacity or None, "weight": offer.routing_cost if weighted else None}
        draft.add_link(offer.source, offer.target, values, line=offer.line)
    if assumed:
        draft.notes.append(
            f"{assumed} link(s) have no capacity installed; took the largest module's"
        )


def records(text: str, path: Path, needed: str) -> Iterator[tuple[str, int, tuple[str, ...]]]:
    """Yield the section, line and fields of each record. One section is `needed`."""
    section, depth, sections = "", 0, set()
    for number, line in enumerate(text.split("\n"), 1):
        words = re.findall(r"[()]|[^\s()]+", line.partition("#")[0])
        if not words or (depth == 0 and words[0].startswith("?")):
            continue
        if depth == 0:
            if words[1:] not in (["("], ["(", ")"]):
                raise error_at(path, "expected an SNDlib section, such as `NODES (`", number)
            sections.add(section := words[0].upper())
        elif section in _RECORDS and words != [")"]:
            pattern, form = _RECORDS[section]
            if not (record := re.fullmatch(pattern, " ".join(words))):
                raise error_at(path, f"expected `{form}`", number)
            yield section, number, record.groups("")
        depth += words.count("(") - words.count(")")
    if depth:
        raise error_at(
            path, f"the file ends inside the section {quoted(section)}; is it cut short?"
        )
    if needed not in sections:
        raise error_at(path, f"the file has no {needed} section; is it cut short?")


def read_xml(text: str, path: Path) -> Draft:
    draft = Draft(path)
    root = parse_xml(text, path, "network")
    for node in root.findall("networkStructure/nodes/node"):
        if "id" not in node.attrib:
            raise draft.error("<node> without its id")
        draft.add_node(node.attrib["id"], {k: node.findtext(f"coordinates/{k}") for k in "xy"})
    is_drawing = root.find("networkStructure/nodes[@coordinatesType='pixel']") is not None
    draft.geographic = not is_drawing and look_geographic(draft.points.values())
    for demand in root.findall("demands/demand"):
        draft.add_demand(*xml_ends(demand), demand.findtext("demandValue", ""))
    offers = [
        Offer(
            *xml_ends(link),
            installed=link.findtext("preInstalledModule/capacity", "0"),
            routing_cost=link.findtext("routingCost", "0"),
            modules=[m.text or "" for m in link.findall("additionalModules/addModule/capacity")],
        )
        for link in root.findall("networkStructure/links/link")
    ]
    add_offers(draft, offers)
    return draft


def xml_ends(element: Element) -> tuple[str, str]:
    return element.findtext("source", "").strip(), element.findtext("target", "").strip()
