"""Which way messages go along a source's links under `--directed`."""

from __future__ import annotations

from mpi_dopbc.network.draft import Draft, Link


def directed_links(draft: Draft) -> list[Link]:
    """Return the draft's links, with `one_way` set wherever messages go from source to target only.

    Each contact goes the way in which it is written, and so does each link of a plain table.
    """
    if draft.contacts:
        values = {
            (link.target, link.source): link.values for link in draft.links if not link.one_way
        }
        values |= {(link.source, link.target): link.values for link in draft.links}
        pairs = dict.fromkeys(contact[1:] for contact in draft.contacts)
        return [Link(*pair, True, values[pair]) for pair in pairs if pair in values]
    if draft.unmarked:
        return [link._replace(one_way=True) for link in draft.links]
    return draft.links
