"""SNDlib's two formats: the native one, with sections in parentheses, and XML."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element

from mpi_dopbc.files.text import error_at, quoted
from mpi_dopbc.network.draft import Draft, look_geographic, to_number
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


class _DesignLink(NamedTuple):
    """A link of a design problem: what is installed on it, and what could be."""

    source: str
    target: str
    installed: str
    routing_cost: str
    modules: list[str]
    line: int | None = None


def read(text: str, path: Path) -> Draft:
    draft = Draft(path)
    links = []
    for section, line, fields in records(text, path, "LINKS"):
        if section == "NODES":
            draft.add_node(fields[0], {"x": fields[1], "y": fields[2]}, line)
        elif section == "LINKS":
            source, target, installed, cost, modules = fields
            links.append(_DesignLink(source, target, installed, cost, modules.split()[::2], line))
        else:
            draft.add_demand(fields[0], fields[1], fields[2], line)
    draft.geographic = look_geographic(draft.points.values())
    _add_links(draft, links)
    return draft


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
    links = [
        _DesignLink(
            *xml_ends(link),
            installed=link.findtext("preInstalledModule/capacity", "0"),
            routing_cost=link.findtext("routingCost", "0"),
            modules=[m.text or "" for m in link.findall("additionalModules/addModule/capacity")],
        )
        for link in root.findall("networkStructure/links/link")
    ]
    _add_links(draft, links)
    return draft


def records(text: str, path: Path, needed: str) -> Iterator[tuple[str, int, tuple[str, ...]]]:
    """Yield the section, line and fields of each record. The section `needed` must be there."""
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


def xml_ends(element: Element) -> tuple[str, str]:
    return element.findtext("source", "").strip(), element.findtext("target", "").strip()


def _add_links(draft: Draft, links: list[_DesignLink]) -> None:
    """Add links with their installed capacity, or else that of their largest module."""
    if not links and draft.demands:
        raise draft.error("this SNDlib file holds demands but no links; use the network's file")

    def number(link: _DesignLink, written: str) -> float:
        if not 0 <= (value := to_number(written)) < math.inf:
            message = f"link {link.source} - {link.target}: {quoted(written)} is not 0 or more"
            raise draft.error(message, link.line)
        return value

    weighted = all(number(link, link.routing_cost) > 0 for link in links)
    assumed = 0
    for link in links:
        capacity = number(link, link.installed)
        if not capacity and link.modules:
            capacity = max(number(link, module) for module in link.modules)
            assumed += 1
        values = {"capacity": capacity or None, "weight": link.routing_cost if weighted else None}
        draft.add_link(link.source, link.target, values, line=link.line)
    if assumed:
        draft.notes.append(
            f"{assumed} link(s) have no capacity installed; took the largest module's"
        )
