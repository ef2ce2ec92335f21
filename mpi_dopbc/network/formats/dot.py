"""Graphviz's DOT language, by recursive descent over its grammar."""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from mpi_dopbc.errors import InputError
from mpi_dopbc.files.limits import MAX_LINKS, check_limit, check_nesting
from mpi_dopbc.files.roles import Roles
from mpi_dopbc.files.text import error_at, line_at, quoted
from mpi_dopbc.network.draft import Draft, resembles_link_attribute

_SPACE = r"(?:\s|//.*|#.*|/\*[\s\S]*?\*/)*+"
OPENING = rf'{_SPACE}(strict\s+)?(di)?graph\b{_SPACE}("[^"]*"|[^\s{{\[]*){_SPACE}\{{'

_STRING = r'"((?:[^"\\]|\\[\s\S])*+)"'
_TOKEN = re.compile(
    rf"{_SPACE}(?:(?P<string>{_STRING}(?:\s*\+\s*{_STRING})*)"
    r"|(?P<word>(?:-(?=[\d.]))?(?:[\w.]|[^\0-\x7f\s]|(?<=\d[eE])[-+](?=\d))+)"
    r"|(?P<mark>--|->|\S|\Z))"
)
_KEYWORDS = {"strict", "graph", "digraph", "subgraph", "node", "edge"}

Attributes = dict[str, str]


class Token(NamedTuple):
    kind: str  # "id", a keyword, a mark, or "" at the end
    text: str
    offset: int


def read(text: str, path: Path, roles: Roles) -> Draft:
    draft = Draft(path, chosen=roles.chosen)
    parser = _Parser(text, path, draft.may_use)
    parser.graph()
    for node, attributes in parser.nodes.items():
        label = re.sub(r"\\[nlr]", " ", attributes.get("label", "").replace(r"\N", node))
        draft.add_node(node, attributes | {"label": label})
    for (source, target, _), attributes in parser.edges.items():
        direction = attributes.get("dir", "forward") if parser.arrow == "->" else "none"
        ends = (target, source) if direction == "back" else (source, target)
        draft.add_link(*ends, attributes, one_way=direction in ("forward", "back"))
    return draft


class _Parser:
    def __init__(self, text: str, path: Path, may_use: Callable[[str], bool]) -> None:
        self.text, self.path, self.may_use = text, path, may_use
        self.tokens = _tokens(text, path)
        self.next = next(self.tokens)
        self.arrow, self.strict = "--", False
        self.nodes: dict[str, Attributes] = {}
        self.edges: dict[tuple[str, str, int], Attributes] = {}  # parallel edges are numbered
        self.subgraphs: dict[str, dict[str, None]] = {}  # the members of those that have a name

    def graph(self) -> None:
        self.strict = self.accept("strict")
        if self.accept("digraph"):
            self.arrow = "->"
        else:
            self.expect("graph")
        self.accept("id")
        self.block({"node": {}, "edge": {}, "graph": {}}, depth=1)
        self.accept(";")
        if self.next.kind:
            raise self.error("the end of the file, after its one graph")

    def block(self, inherited: dict[str, Attributes], depth: int) -> list[str]:
        """Read `{ statements }`, and return the nodes named in them."""
        check_nesting(self.path, depth)
        defaults = {kind: dict(attributes) for kind, attributes in inherited.items()}
        members: list[str] = []
        self.expect("{")
        while not self.accept("}"):
            if (kind := self.next.kind) in defaults:
                self.expect(kind)
                defaults[kind] |= self.attributes()
            elif not self.accept(";"):
                members += self.statement(defaults, depth)
        return list(dict.fromkeys(members))

    def statement(self, defaults: dict[str, Attributes], depth: int) -> list[str]:
        """Read a graph's attribute, some nodes or a chain of edges, and return the nodes."""
        names_nodes = self.next.kind == "id"
        chain = [self.end(defaults, depth)]
        while self.accept(self.arrow):
            chain.append(self.end(defaults, depth))
        attributes = self.attributes()
        if len(chain) == 1 and names_nodes:
            for node in chain[0]:
                self.nodes[node] |= attributes
        for sources, targets in itertools.pairwise(chain):
            check_limit(
                self.path, len(self.edges) + len(sources) * len(targets), MAX_LINKS, "links"
            )
            for pair in itertools.product(sources, targets):
                source, target = sorted(pair) if self.strict and self.arrow == "--" else pair
                key = source, target, 0 if self.strict else len(self.edges)
                self.edges[key] = self.edges.get(key, defaults["edge"]) | attributes
        return [node for nodes in chain for node in nodes]

    def end(self, defaults: dict[str, Attributes], depth: int) -> list[str]:
        """Read one end of an edge: a subgraph, or a list of nodes with their ports."""
        if self.accept("subgraph") or self.next.kind == "{":
            members = (
                self.subgraphs.setdefault(self.expect("id"), {}) if self.next.kind == "id" else {}
            )
            if self.next.kind == "{":
                members |= dict.fromkeys(self.block(defaults, depth + 1))
            return list(members)
        nodes: list[str] = []
        while not nodes or self.accept(","):
            nodes.append(self.expect("id"))
            if self.accept("="):
                self.expect("id")
                return []
            while self.accept(":"):
                self.expect("id")
            self.nodes.setdefault(nodes[-1], dict(defaults["node"]))
        return nodes

    def attributes(self) -> Attributes:
        attributes = {}
        while self.accept("["):
            while not self.accept("]"):
                name = self.expect("id")
                value = self.expect("id") if self.accept("=") else "true"
                if name == "dir" or self.may_use(name) or resembles_link_attribute(name):
                    attributes[name] = value  # the rest would be copied to every node and edge
                if not self.accept(","):
                    self.accept(";")
        return attributes

    def accept(self, kind: str) -> bool:
        if found := self.next.kind == kind:
            self.next = next(self.tokens)
        return found

    def expect(self, kind: str) -> str:
        text = self.next.text
        if not self.accept(kind):
            raise self.error("a name" if kind == "id" else f"`{kind}`")
        return text

    def error(self, expected: str) -> InputError:
        found = quoted(self.next.text) if self.next.kind else "the end of the file"
        line = line_at(self.text, self.next.offset)
        return error_at(self.path, f"DOT needs {expected} here, not {found}", line)


def _tokens(text: str, path: Path) -> Iterator[Token]:
    offset = 0
    while match := _TOKEN.match(text, offset):
        kind = match.lastgroup or "mark"
        written, start, offset = match[kind], match.start(kind), match.end()
        if kind == "string":
            joined = "".join(re.findall(_STRING, written))
            yield Token("id", joined.replace("\\\n", "").replace('\\"', '"'), start)
        elif kind == "word":
            yield Token(written.lower() if written.lower() in _KEYWORDS else "id", written, start)
        elif written == "<":
            offset = _end_of_html(text, start, path)
            words = re.sub("<[^<>]*>", " ", text[start + 1 : offset - 1]).split()
            yield Token("id", " ".join(words), start)
        else:
            yield Token(written, written, start)


def _end_of_html(text: str, start: int, path: Path) -> int:
    depth = 0
    for bracket in re.compile("[<>]").finditer(text, start):
        depth += 1 if bracket[0] == "<" else -1
        if depth == 0:
            return bracket.end()
    raise error_at(path, "this `<` is never closed", line_at(text, start))
