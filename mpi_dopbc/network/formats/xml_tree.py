"""Parse XML without entities or deep nesting, and drop its namespaces."""

from __future__ import annotations

import io
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError, iterparse

from defusedxml import DefusedXmlException, ElementTree

from mpi_dopbc.files.limits import check_nesting
from mpi_dopbc.files.text import error_at, quoted

PROLOGUE = r"(?s)(\s|<\?.*?\?>|<!--.*?-->|<!doctype[^>\[]*(\[.*?\]\s*)?>)*+"


def parse_xml(text: str, path: Path, root: str) -> Element:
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
