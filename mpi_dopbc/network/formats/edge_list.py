"""An edge list: a link a row, or in a contact trace a link and a time at which it works."""

from __future__ import annotations

import re
from pathlib import Path

from mpi_dopbc.files.cells import is_counting
from mpi_dopbc.files.delimited import Row, Sheet, split_rows
from mpi_dopbc.files.roles import Roles
from mpi_dopbc.files.table import Table
from mpi_dopbc.files.text import quoted
from mpi_dopbc.network.draft import Draft, Link, is_integer
from mpi_dopbc.network.formats.edge_columns import begins_with_times, find_layout
from mpi_dopbc.network.formats.edge_ends import read_ends
from mpi_dopbc.network.formats.edge_header import heads_only_links, named_ends, split_header
from mpi_dopbc.network.formats.edge_values import read_directions, read_service, read_values
from mpi_dopbc.network.formats.entries import ENTRIES

_DICTIONARY = re.compile(  # NetworkX's: a b {'weight': 2}
    r"^(?>(.*?)[ \t,;](?=\{['}]))\{.*\}[ \t]*$", re.M
)
_DICTIONARY_ITEM = re.compile(r"'([^']+)': (?:np\.\w+\(|')?([^,')}]+)")
_COMMENTS = re.compile(r"(\s|[#%].*)*+")
_KIND = re.compile(r"^(?:# *((?:un)?directed) graph|% *(sym|asym|bip))\b", re.I | re.M)
_LINK_COUNT = re.compile(r"^(?:# Nodes: \d+ Edges:|%(?=( \d+){3} *$)) (\d{1,12})\b", re.M)


def is_marked(text: str) -> bool:
    """Whether KONECT or NetworkX has left a mark on the text that no matrix would have."""
    return _declared_kind(text) in ("sym", "asym", "bip") or _has_dictionaries(text)


def recognises(sheet: Sheet, roles: Roles) -> bool:
    """Whether the option, the header or a column of times shows that the rows are links."""
    if any(column not in ("", ENTRIES) for column, _ in roles.chosen.values()):
        return True
    header, rows = split_header(sheet, roles)
    if header:
        return heads_only_links(header, len(rows))
    is_long = len(rows) > rows[0].width + 1 and len({row.width for row in rows}) == 1
    return is_long and begins_with_times(Table(sheet, None, rows))


def read(text: str, path: Path, roles: Roles) -> Draft:
    rows = _DICTIONARY.sub(r"\1", text) if _has_dictionaries(text) else text
    return from_sheet(split_rows(rows, path), text, roles)


def from_sheet(sheet: Sheet, text: str, roles: Roles) -> Draft:
    draft = Draft(sheet.path, chosen=roles.chosen)
    header, rows = split_header(sheet, roles)
    declared_nodes, rows = (0, rows) if header is sheet.rows[0] else _split_counts(rows, draft)
    table = Table(sheet, header, rows)
    _account_for_titles(sheet, header, draft)
    if _has_dictionaries(text):  # the option then names their keys, and no columns
        roles = Roles(roles.option, {}, {})
    ends, clock = find_layout(table, roles)
    sources, targets = read_ends(table, ends, text)
    kind = _declared_kind(text)
    if kind == "bip" and all(map(is_integer, sources + targets)):
        targets = _number_second_set(sources, targets, draft)
    others = [c for c in roles.unclaimed(table) if c not in (*ends, clock and clock.column)]
    marks = read_directions(table, others)
    one_way = marks or [kind in ("directed", "asym")] * len(table)
    draft.unmarked = not (marks or kind)
    in_service = read_service(table, others, draft)
    if _has_dictionaries(text):
        lines = text.split("\n")
        attributes = [dict(_DICTIONARY_ITEM.findall(lines[row.line - 1])) for row in rows]
    else:
        attributes = read_values(table, others, roles, draft)

    for index, (source, target) in enumerate(zip(sources, targets, strict=True)):
        for end in (source, target):
            if end not in draft.nodes:
                draft.add_node(end)
        line = rows[index].line
        if in_service[index]:
            draft.add_link(source, target, attributes[index], one_way=one_way[index], line=line)
    if clock:
        _make_contacts(draft, clock.instants()[in_service].tolist())
        unit = "" if clock.unit else ", in seconds"
        times = f"at the times in column {table.name(clock.column)}{unit}"
        draft.notes.append(f"took the rows for {len(draft.contacts)} contacts, {times}")
    draft.ordered = all(map(is_integer, draft.nodes))
    _add_isolated_nodes(draft, declared_nodes)
    _account_for_header(sheet, header, ends, draft)
    if (count := _LINK_COUNT.search(_top_comments(text))) and int(count[2]) > len(rows):
        draft.notes.append(f"a comment counts {count[2]} links, but only {len(rows)} follow")
    return draft


def _make_contacts(draft: Draft, times: list[float]) -> None:
    """Make each link a contact at its time, and keep one link for each pair: the first."""
    pairs: dict[object, Link] = {}
    for time, link in zip(times, draft.links, strict=True):
        pairs.setdefault(link[:2] if link.one_way else frozenset(link[:2]), link)
        if link.source != link.target:
            draft.contacts.append((time, link.source, link.target))
    draft.contacts.sort(key=lambda contact: contact[0])
    draft.links = list(pairs.values())


def _has_dictionaries(text: str) -> bool:
    return "{" in text and _DICTIONARY.search(text) is not None


def _top_comments(text: str) -> str:
    comments = _COMMENTS.match(text)
    return comments[0] if comments else ""


def _declared_kind(text: str) -> str:
    """Return SNAP's directed or undirected, KONECT's sym, asym or bip, or nothing."""
    kind = _KIND.search(_top_comments(text))
    return (kind[1] or kind[2]).lower() if kind else ""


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


def _number_second_set(sources: list[str], targets: list[str], draft: Draft) -> list[str]:
    """KONECT numbers both sides of a bipartite graph from 1."""
    offset = max(map(int, sources)) + 1 - min(map(int, targets))
    if offset <= 0:
        return targets
    draft.notes.append(f"the graph is bipartite: added {offset} to the ids in the second column")
    return [str(int(target) + offset) for target in targets]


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
    """Refuse a title that may be a ragged link, or a header that lacks a name."""
    width = sheet.rows[0].width
    is_doubtful = bool(sheet.titles) and header is None
    nodes = {cell for row in sheet.rows for cell in row.cells[:2]} if is_doubtful else set()
    for title in sheet.titles:
        if is_doubtful and (title.width == width - 1 > 1 or not nodes.isdisjoint(title.cells[:2])):
            raise draft.error(
                f"{title.width} cell(s), where other rows have {width}; a header must name "
                "every column, and a title may begin with #",
                title.line,
            )
        draft.notes.append(f"took line {title.line} for a title")


def _account_for_header(
    sheet: Sheet, header: Row | None, ends: tuple[int, int], draft: Draft
) -> None:
    first = sheet.rows[0]
    if header and not named_ends(header.cells, surely=True) and "source" not in draft.chosen:
        source, target = (quoted(header.cells[column]) for column in ends)
        draft.notes.append(f"took line {header.line} for a header, with ends {source} and {target}")
    elif not header and sheet.delimiter == "," and first.width > 2 and is_counting(first.cells):
        draft.notes.append(f"took line {first.line} for a link; delete it if it is a header")
