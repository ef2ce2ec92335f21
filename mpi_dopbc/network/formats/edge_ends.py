"""The two ends of each link in an edge list, where a slip would make a stray node."""

from __future__ import annotations

import re

from mpi_dopbc.errors import InputError
from mpi_dopbc.files.assumptions import log
from mpi_dopbc.files.cells import GAP, SPREADSHEET_ERROR, is_number, read_number
from mpi_dopbc.files.table import Table
from mpi_dopbc.files.text import quoted
from mpi_dopbc.network.draft import is_integer
from mpi_dopbc.network.topology import loose_spelling

_NOT_A_NODE = re.compile(
    rf"|nan|n/a|{SPREADSHEET_ERROR}|##+"  # a gap
    r"|<?[-=]+>?|.*[,;]|[(\[][^)\]]*",  # the remains of `a -> b`, `a b;` or `(a, b)`
    re.I,
)


def read_ends(table: Table, columns: tuple[int, int], text: str) -> list[list[str]]:
    """Return the sources and the targets."""
    ends = [table.cells(column) for column in columns]

    def refuse(name: str, message: str) -> InputError:
        places = zip(ends, columns, strict=True)
        return table.error(message, *min((c.index(name), k) for c, k in places if name in c))

    nodes = {name: without_fraction(name) for name in dict.fromkeys(ends[0] + ends[1])}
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


def without_fraction(cell: str) -> str:
    """Return 3 for 3.0 or 3.000e+00, as programs that hold only floats write a node's number."""
    if not is_integer(cell) and is_number(cell):
        value = read_number(cell)
        if value.is_integer() and abs(value) < 2**53:
            return str(int(value))
    return cell
