"""GML. NetworkX's reader refuses most of the Topology Zoo, for its undeclared parallel links."""

from __future__ import annotations

import html
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from mpi_dopbc.files.limits import check_nesting
from mpi_dopbc.files.roles import Roles
from mpi_dopbc.files.text import error_at, quoted
from mpi_dopbc.network.draft import Draft, is_integer

OPENING = r'(\s|#.*|\w+[ \t]+("[^"]*"|[\d.]+))*+graph\s*\['

_GIVEN_ONCE = {("node", "id"), ("edge", "source"), ("edge", "target")}
_TOKEN = re.compile(r'(\s*)(#.*|"(?:[^"]|(?<=\\)"(?![ \t]*[\n\]]))*+"|[\[\]]|[^\s\[\]"]+|"|\Z)')


class Block(NamedTuple):
    """What stands between a pair of brackets."""

    key: str
    line: int
    values: dict[str, str]
    blocks: list[Block]

    def named(self, key: str) -> list[Block]:
        return [block for block in self.blocks if block.key == key]


def read(text: str, path: Path, roles: Roles) -> Draft:
    draft = Draft(path, chosen=roles.chosen)
    graphs = _parse(text, path).named("graph")
    if len(graphs) != 1:
        raise draft.error(f"expected one `graph [ ... ]` of GML, and found {len(graphs)}")
    (graph,) = graphs

    def identifier(block: Block, key: str) -> str:
        if key not in block.values:
            raise draft.error(f"this {block.key} has no {key}", block.line)
        value = block.values[key]
        return str(int(value)) if is_integer(value) else value

    for node in graph.named("node"):
        drawn = {k: v for block in node.named("graphics") for k, v in block.values.items()}
        draft.add_node(identifier(node, "id"), drawn | node.values, node.line)
    directed = graph.values.get("directed")
    for edge in graph.named("edge"):
        ends = identifier(edge, "source"), identifier(edge, "target")
        one_way = edge.values.get("directed", directed) == "1"
        draft.add_link(*ends, edge.values, one_way=one_way, line=edge.line)
    return draft


def _parse(text: str, path: Path) -> Block:
    stack = [Block("", 1, {}, [])]
    tokens = _tokens(text)
    for line, key in tokens:
        if key == "]" and len(stack) > 1:
            stack.pop()
            continue
        if not (key[0].isalpha() or key[0] == "_"):
            raise error_at(path, f"expected a GML key, not {quoted(key)}", line)
        _, value = next(tokens, (line, "]"))
        if value in ("]", '"'):
            raise error_at(path, f"{quoted(key)} has no value, or its quote is never closed", line)
        if value == "[":
            check_nesting(path, len(stack))
            stack[-1].blocks.append(block := Block(key.lower(), line, {}, []))
            stack.append(block)
        elif key in stack[-1].values and (stack[-1].key, key) in _GIVEN_ONCE:
            raise error_at(path, f"this {stack[-1].key} has a second {key}", line)
        else:
            stack[-1].values[key] = _unescape(value[1:-1]) if value[0] == '"' else value
    if len(stack) > 1:
        message = f"the file ends inside this `{stack[-1].key} [`; is it cut short?"
        raise error_at(path, message, stack[-1].line)
    return stack[0]


def _unescape(string: str) -> str:
    """Expand only whole entities: HTML would find one in `R&regional`."""
    return re.sub(r"&#?\w{1,32};", lambda entity: html.unescape(entity[0]), string)


def _tokens(text: str) -> Iterator[tuple[int, str]]:
    line = 1
    for match in _TOKEN.finditer(text):
        space, token = match.groups()
        line += space.count("\n")
        if token and token[0] != "#":
            yield line, token
            line += token.count("\n")
