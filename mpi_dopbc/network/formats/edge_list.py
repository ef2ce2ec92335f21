"""An edge list: a link a row, from SNAP, Rocketfuel, NetworkX or a spreadsheet."""

from __future__ import annotations

import re
from pathlib import Path

from mpi_dopbc.files.table import Row, Sheet, Table, is_number, plain_name, split_rows
from mpi_dopbc.files.text import quoted
from mpi_dopbc.network.attributes import attribute_named
from mpi_dopbc.network.draft import LINK_ATTRIBUTES, Draft, is_integer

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
    ("u", "v"),
    ("i", "j"),
    ("a", "b"),
    ("1", "2"),
]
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
    end_columns = (header and _end_columns(header.cells)) or (0, 1)
    sources, targets = _read_ends(table, end_columns)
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
    _account_for_titles(sheet, header, draft)
    if len({node.casefold() for node in draft.nodes}) < len(draft.nodes):
        draft.notes.append("some names differ only in case, and were taken as different nodes")
    return draft


def has_dictionaries(text: str) -> bool:
    return "{" in text and _DICTIONARY.search(text) is not None


def names_its_ends(sheet: Sheet) -> bool:
    header, _ = _split_header(sheet)
    if header is None or _end_columns(header.cells) is None:
        return False
    return not all(len(cell) <= 1 or _FILLER.match(cell.lower()) for cell in header.cells)


def without_fraction(cell: str) -> str:
    """Return 3 for 3.0 or 3.000e+00, as programs that hold only floats write a node's number."""
    if ("." in cell or "," in cell) and is_number(cell):
        value = float(cell.replace(",", ".").replace("\u2212", "-"))
        return str(int(value)) if value.is_integer() else cell
    return cell


def _end_columns(names: list[str]) -> tuple[int, int] | None:
    stems = ["" if is_number(name) else _FILLER.sub("", plain_name(name)) for name in names]
    for source, target in _END_NAMES:
        if source in stems and target in stems:
            return stems.index(source), stems.index(target)
    return None


def _split_header(sheet: Sheet) -> tuple[Row | None, list[Row]]:
    """The first row is a header if it reads like one, and no link goes to the nodes it names."""
    first, *rest = sheet.rows
    named_ends = _end_columns(first.cells)
    if not any(map(is_number, first.cells)):
        names = {first.cells[column] for column in named_ends or range(min(2, first.width))}
        above_numbers = rest and any(map(is_number, rest[0].cells[: first.width]))
        is_alone = not rest and all(len(name) < 3 or name[-1].isdigit() for name in names)
        recurs = any(not names.isdisjoint(row.cells) for row in rest if row.cells != first.cells)
        if (named_ends or above_numbers) and not recurs and not is_alone:
            return first, [row for row in rest if row.cells != first.cells]
    comment = sheet.comment
    if comment and comment.width == sheet.rows[-1].width and _end_columns(comment.cells):
        return comment, sheet.rows
    return None, sheet.rows


def _split_counts(rows: list[Row], draft: Draft) -> tuple[int, list[Row]]:
    """Take off a first line of `NODES LINKS`, `NODES NODES LINKS`, or one or two lone counts."""
    lone = 2 if len(rows) > 2 and rows[0].width == rows[1].width == 1 else 1
    cells = [cell for row in rows[:lone] for cell in row.cells[: row.width]]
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


def _read_ends(table: Table, columns: tuple[int, int]) -> list[list[str]]:
    ends = [table.cells(column) for column in columns]
    for column, cells in zip(columns, ends, strict=True):
        for row, cell in enumerate(cells):
            if cell in ("", "NaN", "nan", "#N/A", "#REF!", "--", "->"):
                raise table.error(f"expected a node, not {quoted(cell)}", row, column)
    numbered = [[without_fraction(cell) for cell in cells] for cells in ends]
    return numbered if all(is_integer(cell) for cells in numbered for cell in cells) else ends


def _read_attributes(
    table: Table, end_columns: tuple[int, int], path: Path, draft: Draft
) -> list[dict[str, object]]:
    others = [column for column in range(table.width) if column not in end_columns]
    columns: dict[str, int] = {}
    if table.header:
        for column in others:
            attribute = attribute_named(name := table.header[column])
            if attribute and attribute.name in LINK_ATTRIBUTES:
                columns[name] = table.find(name) or column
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


def _account_for_titles(sheet: Sheet, header: Row | None, draft: Draft) -> None:
    for title in sheet.titles:
        if header is None and not draft.nodes.keys().isdisjoint(title.cells[:2]):
            message = f"{title.width} cell(s), where other rows have {sheet.rows[0].width}"
            raise draft.error(message, title.line)
        draft.notes.append(f"took line {title.line} for a title")
