"""The two ends of each link in an edge list, where a slip would make a stray node."""

from __future__ import annotations

import re

from mpi_dopbc.errors import InputError
from mpi_dopbc.files.assumptions import log
from mpi_dopbc.files.cells import GAP, SPREADSHEET_ERROR, is_number, plain_name, read_number
from mpi_dopbc.files.table import Table
from mpi_dopbc.files.text import quoted
from mpi_dopbc.network.attributes import is_link_attribute
from mpi_dopbc.network.draft import is_integer
from mpi_dopbc.network.formats.edge_header import named_ends
from mpi_dopbc.network.topology import loose_spelling

_NOT_A_NODE = re.compile(
    rf"|nan|n/a|{SPREADSHEET_ERROR}|##+"  # a gap
    r"|<?[-=]+>?|.*[,;]|[(\[][^)\]]*",  # the remains of `a -> b`, `a b;` or `(a, b)`
    re.I,
)
_LINK_ID = re.compile(r"edge|link|line|arc|branch|row|index|(e?id|no|nr|num|number|#)\.?$")


def end_columns(table: Table) -> tuple[int, int]:
    """Return the columns that the header names, or else the first two after a row index."""
    names = table.header or []
    if ends := named_ends(names):
        return ends
    first = 1 if len(names) > 2 and not names[0] else 0
    if table.width < 2:
        raise table.error("a link needs two ends; if this is no edge list, use --topology-format")
    for column, name in enumerate(names[: first + 2]):
        if is_link_attribute(name):
            raise table.error("name the links' two ends source and target", column=column)
    if (third := first + 2) < table.width and _may_hold_ends(table, third):
        raise table.error(
            "this column names nodes too; put a header with source and target above the links' "
            "ends, and quote any name that has a space",
            column=third,
        )
    return first, first + 1


def read_ends(table: Table, columns: tuple[int, int], text: str) -> list[list[str]]:
    """Return the sources and the targets."""
    ends = [table.cells(column) for column in columns]

    def refuse(name: str, message: str) -> InputError:
        places = zip(ends, columns, strict=True)
        return table.error(message, *min((c.index(name), k) for c, k in places if name in c))

    nodes = {name: _without_fraction(name) for name in dict.fromkeys(ends[0] + ends[1])}
    words = [name for name, node in nodes.items() if not is_integer(node)]
    if len(words) == 1 and len(nodes) > 3:
        (word,) = words
        if GAP.fullmatch(word) or sum(cells.count(word) for cells in ends) == 1:
            stray = refuse(word, f"{quoted(word)} is the only node that is not a whole number")
            if GAP.fullmatch(word) or not word.isalpha() or len(word) == 1:
                raise stray
            log.warning("%s", stray)  # a gateway may well have a name
    commented = set(re.findall(r"^[#%][^\s,;|]*", text, re.M)) if words else set()
    spellings: dict[object, str] = {}
    for name, node in nodes.items():
        if _NOT_A_NODE.fullmatch(name):
            raise refuse(name, f"expected a node, not {quoted(name)}")
        if name.partition(" ")[0] in commented:
            advice = "is a comment; quote the name"
            raise refuse(name, f"a row that begins with {quoted(name)} {advice}")
        if words:
            node, spelling = name, loose_spelling(name) if len(name) > 2 else name
        else:
            spelling = str(int(node))
        if (other := spellings.setdefault(spelling, node)) != node:
            advice = "If so spell them alike; if not, rename one"
            raise refuse(name, f"are {quoted(name)} and {quoted(other)} one node? {advice}")
    return ends if words else [[nodes[name] for name in cells] for cells in ends]


def _may_hold_ends(table: Table, third: int) -> bool:
    """Whether the links may end in the third column, with their own ids in the first."""
    if table.header and is_link_attribute(table.header[third]):
        return False
    firsts, seconds, thirds = (set(table.cells(third - back)) for back in (2, 1, 0))
    is_numbered = table.header and _LINK_ID.match(plain_name(table.header[third - 2]))
    if table.is_numeric(third) and not (is_numbered and len(firsts) == len(table)):
        return False
    return 4 * len(thirds & (firsts | seconds)) >= len(thirds)


def _without_fraction(cell: str) -> str:
    """Return 3 for 3.0 or 3.000e+00, as programs that hold only floats write a node's number."""
    if not is_integer(cell) and is_number(cell):
        value = read_number(cell)
        if value.is_integer() and abs(value) < 2**53:
            return str(int(value))
    return cell
