"""An edge list: a link a row, from SNAP, Rocketfuel, NetworkX or a spreadsheet."""

from __future__ import annotations

import re
from pathlib import Path

from mpi_dopbc.errors import InputError
from mpi_dopbc.files.cells import is_number, plain_name, read_number
from mpi_dopbc.files.sheet import Row, Sheet, split_rows
from mpi_dopbc.files.table import Table
from mpi_dopbc.files.text import quoted
from mpi_dopbc.network.attributes import attribute_named
from mpi_dopbc.network.draft import LINK_ATTRIBUTES, Draft, is_integer
from mpi_dopbc.network.topology import loose_spelling

_END_NAMES = [
    ("source", "target"),
    ("source", "destination"),
    ("source", "dest"),
    ("src", "dst"),
    ("src", "dest"),
    ("src", "tgt"),
    ("from", "to"),
    ("origin", "destination"),
    ("start", "end"),
    ("init", "term"),
    ("tail", "head"),
]
_SHORT_END_NAMES = [("u", "v"), ("i", "j"), ("a", "b"), ("1", "2")]  # which nodes may have too
_NOT_A_NODE = re.compile(r"|nan|n/a|#n/a|#[a-z/0]+[!?]|--|->", re.I)
_FILLER = re.compile(r"node|vertex|router|site|city|name|id|[-.:]")
_DICTIONARY = re.compile(r"[ \t,;]\{(?:'.*)?\}[ \t]*$", re.M)  # NetworkX's: a b {'weight': 2}
_DICTIONARY_ITEM = re.compile(r"'([^']+)': (?:np\.\w+\(|')?([^,')}]+)")
_DIRECTED = re.compile(r"(\s|[#%].*\n)*?[#%] *(directed graph|asym\b)", re.I)  # SNAP, KONECT


def read(text: str, path: Path) -> Draft:
    draft = Draft(path)
    sheet = split_rows(_DICTIONARY.sub("", text), path)
    header, rows = _split_header(sheet)
    declared_nodes, rows = (0, rows) if header is sheet.rows[0] else _split_counts(rows, draft)
    table = Table(sheet, header, rows)
    if table.width < 2:
        raise table.error("a link needs two ends; if this is no edge list, use --topology-format")
    end_columns = _end_columns(table.header or []) or (0, 1)
    sources, targets = _read_ends(table, end_columns, text)
    attributes = _read_attributes(table, end_columns, path, draft)
    if has_dictionaries(text):
        lines = text.split("\n")
        attributes = [dict(_DICTIONARY_ITEM.findall(lines[row.line - 1])) for row in rows]

    one_way = _DIRECTED.match(text[:4096]) is not None
    for row, source, target, values in zip(rows, sources, targets, attributes, strict=True):
        for end in (source, target):
            if end not in draft.nodes:
                draft.add_node(end)
        draft.add_link(source, target, values, one_way=one_way, line=row.line)
    draft.ordered = all(map(is_integer, draft.nodes))
    _add_isolated_nodes(draft, declared_nodes)
    _account_for_top_rows(sheet, header, draft)
    return draft


def has_dictionaries(text: str) -> bool:
    return "{" in text and _DICTIONARY.search(text) is not None


def has_header(sheet: Sheet) -> bool:
    """Whether the sheet has a header that only an edge list would have."""
    header, _ = _split_header(sheet)
    return header is not None and _is_unmistakable(header.cells)


def _without_fraction(cell: str) -> str:
    """Return 3 for 3.0 or 3.000e+00, as programs that hold only floats write a node's number."""
    if not cell.isdecimal() and is_number(cell) and (value := read_number(cell)).is_integer():
        return str(int(value))
    return cell


def _end_columns(
    names: list[str], pairs: list[tuple[str, str]] = _END_NAMES + _SHORT_END_NAMES
) -> tuple[int, int] | None:
    stems = ["" if is_number(name) else _FILLER.sub("", plain_name(name)) for name in names]
    for source, target in pairs:
        if source in stems and target in stems:
            return stems.index(source), stems.index(target)
    return None


def _is_link_attribute(name: str) -> bool:
    attribute = attribute_named(name)
    return attribute is not None and attribute.name in LINK_ATTRIBUTES


def _is_unmistakable(names: list[str]) -> bool:
    return bool(_end_columns(names, _END_NAMES)) or any(map(_is_link_attribute, names[2:]))


def _split_header(sheet: Sheet) -> tuple[Row | None, list[Row]]:
    first, comment = sheet.rows[0], sheet.comment
    if first.width > 1 and not any(map(is_number, first.cells)):
        rest = [row for row in sheet.rows if row.cells != first.cells]  # joined files repeat it
        if _is_unmistakable(first.cells) or _is_likely_header(first, rest):
            return first, rest
    if comment and comment.width == sheet.rows[-1].width and _end_columns(comment.cells):
        return comment, sheet.rows
    return None, sheet.rows


def _is_likely_header(first: Row, rest: list[Row]) -> bool:
    """Whether a row of words reads like a header, and no link goes to the nodes it would name."""
    if not rest:
        return first.width > 2
    ends = set([cell for cell in first.cells if cell][:2])
    above_numbers = any(map(is_number, rest[0].cells[: first.width]))
    return bool(_end_columns(first.cells) or above_numbers) and all(
        ends.isdisjoint(row.cells) for row in rest
    )


def _split_counts(rows: list[Row], draft: Draft) -> tuple[int, list[Row]]:
    """Take off a first line of `NODES LINKS`, `NODES NODES LINKS`, or one or two lone counts."""
    lone = 2 if len(rows) > 2 and rows[0].width == rows[1].width == 1 else 1
    cells = [word for row in rows[:lone] for cell in row.cells for word in cell.split()]
    links, line = rows[lone:], rows[0].line
    if not links or links[0].width < 2 or len(cells) > 3 or not all(map(is_integer, cells)):
        return 0, rows
    if len(cells) == 3 and cells[0] != cells[1]:
        return 0, rows
    nodes = {cell for row in links for cell in row.cells[:2]}
    node_count, link_count = int(cells[0]), int(cells[-1])
    links_agree = len(links) in (link_count, 2 * link_count)
    if rows[0].width == links[0].width:  # it could as well be a link
        if len(links) != link_count or node_count < len(nodes):
            return 0, rows
        if node_count > len(nodes) and cells[0] in nodes:
            return 0, rows
        if node_count > len(nodes) and cells[1] in nodes:
            raise draft.error("is this a link, or the counts? Put a header `source target`", line)
    elif len(cells) == 1 and links_agree:
        node_count = len(nodes)
    elif node_count < len(nodes) or not (links_agree or len(cells) == 1):
        found = f"{len(nodes)} nodes and {len(links)} links"
        raise draft.error(f"{' '.join(cells)} is neither a link nor the count of {found}", line)
    draft.notes.append(f"took line {line} for the counts of nodes and links, not for a link")
    return node_count, links


def _read_ends(table: Table, columns: tuple[int, int], text: str) -> list[list[str]]:
    """Return the sources and the targets, refusing what would make a stray node of a slip."""
    ends = [table.cells(column) for column in columns]

    def refuse(name: str, message: str) -> InputError:
        places = zip(ends, columns, strict=True)
        return table.error(message, *min((c.index(name), k) for c, k in places if name in c))

    for column in columns:
        if table.header and _is_link_attribute(table.header[column]):
            raise table.error("name the links' two ends source and target", column=column)
    numbers = {name: _without_fraction(name) for name in dict.fromkeys(ends[0] + ends[1])}
    words = [name for name, number in numbers.items() if not is_integer(number)]
    if not words:
        return [[numbers[name] for name in cells] for cells in ends]
    if len(words) == 1 and len(numbers) > 3 and sum(c.count(words[0]) for c in ends) == 1:
        raise refuse(words[0], f"{quoted(words[0])} is the only node that is not a whole number")
    spellings: dict[str, str] = {}
    for name in words:
        if _NOT_A_NODE.fullmatch(name):
            raise refuse(name, f"expected a node, not {quoted(name)}")
        if name[0] in "#%" and f"\n{name}" in f"\n{text}":
            raise refuse(
                name, f"a row that begins with {quoted(name)} is a comment; quote the name"
            )
        if (other := spellings.setdefault(loose_spelling(name), name)) != name and len(name) > 2:
            advice = "If so spell them alike; if not, rename one"
            raise refuse(name, f"are {quoted(name)} and {quoted(other)} one node? {advice}")
    return ends


def _read_attributes(
    table: Table, end_columns: tuple[int, int], path: Path, draft: Draft
) -> list[dict[str, object]]:
    others = [column for column in range(table.width) if column not in end_columns]
    columns: dict[str, int] = {}
    if table.header:
        for column in others:
            if _is_link_attribute(name := table.header[column]):
                table.find(name)  # refuses a second column of this name
                columns[name] = column
    elif others and table.is_numeric(2):
        is_latency = "latencies" in path.name.lower()  # Rocketfuel's, in ms
        columns = {"weight": 2, "latency_ms": 2} if is_latency else {"weight": 2}
        meaning = "latency in ms and weight" if is_latency else "weight"
        draft.notes.append(f"took column 3 as the links' {meaning}; a header can name it otherwise")
    if ignored := [column for column in others if column not in columns.values()]:
        names = (quoted(table.header[c]) if table.header else str(c + 1) for c in ignored)
        draft.notes.append(f"ignored column(s) {', '.join(names)}")
    values = table.numbers(list(columns.values()), minimum=0 if table.header else None)
    return [dict(zip(columns, row, strict=True)) for row in values.tolist()]


def _add_isolated_nodes(draft: Draft, count: int) -> None:
    if count <= len(draft.nodes):
        return
    draft.check_size(count, 0)
    first = 0 if "0" in draft.nodes else 1
    for node in map(str, range(first, first + count)):
        if node not in draft.nodes:
            draft.add_node(node)
    if len(draft.nodes) != count:
        raise draft.error(f"the first line counts {count} nodes, but the links name others")


def _account_for_top_rows(sheet: Sheet, header: Row | None, draft: Draft) -> None:
    for title in sheet.titles:
        if header is None and not draft.nodes.keys().isdisjoint(title.cells[:2]):
            message = f"{title.width} cell(s), where other rows have {sheet.rows[0].width}"
            raise draft.error(message, title.line)
        draft.notes.append(f"took line {title.line} for a title")
    if header and not _end_columns(header.cells, _END_NAMES):
        source, target = (quoted(header.cells[c]) for c in _end_columns(header.cells) or (0, 1))
        draft.notes.append(f"took line {header.line} for a header, with ends {source} and {target}")
