"""Which way messages go along a source's links under `--directed`."""

from __future__ import annotations

import re
from pathlib import Path

from mpi_dopbc.files.text import read_text
from mpi_dopbc.network.draft import Draft, Link
from mpi_dopbc.network.formats.registry import FORMATS

_TABLES = ("edge-list", "adjacency", "matrix-market")
_DECLARED_UNDIRECTED = re.compile(
    r"^# *undirected graph\b"  # SNAP
    r"|^% *(sym|bip)\b"  # KONECT
    r"|^%+ *MatrixMarket.*(symmetric|hermitian)"
    r"|^[^#%\n].*[,;\t ]\"?(undirected|mutual)\"?([,;\t ]|$)"  # a cell of Gephi's `Type`
    r"|^([^#%\n].*[,;\t ])?\"?directed\"?([,;\t ]|$)",  # a column that says so link by link
    re.I | re.M,
)


def lists_directions(draft: Draft, file_format: str | None) -> bool:
    """Whether the draft is of an edge list or a matrix that does not call itself undirected.

    The draft does not record this, so the file is read once more. A pipe cannot be, and is taken
    for a plain table unless `file_format` says otherwise.
    """
    if not isinstance(path := draft.source, Path):
        return False
    text = read_text(path, lambda _: None) if path.is_file() else ""
    if file_format:
        is_table = file_format in _TABLES
    else:
        others = (entry.opening for name, entry in FORMATS.items() if name not in _TABLES)
        is_table = not any(opening and re.match(opening, text, re.I) for opening in others)
    return is_table and not _DECLARED_UNDIRECTED.search(text)


def directed_links(draft: Draft, as_listed: bool) -> list[Link]:
    """Return the draft's links, with `one_way` set wherever messages go from source to target only.

    `as_listed` is for a source that does not say whether it is directed, such as a plain edge
    list. Each of its links then goes the way in which it is written, as each contact does.
    """
    if draft.contacts:
        values = {
            (link.target, link.source): link.values for link in draft.links if not link.one_way
        }
        values |= {(link.source, link.target): link.values for link in draft.links}
        pairs = dict.fromkeys(contact[1:] for contact in draft.contacts)
        return [Link(*pair, True, values[pair]) for pair in pairs if pair in values]
    if as_listed:
        return [link._replace(one_way=True) for link in draft.links]
    return draft.links
