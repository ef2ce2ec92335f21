"""A matrix's entries as links: entry (i, j) is a link from i to j."""

from __future__ import annotations

from mpi_dopbc.files.roles import Choice
from mpi_dopbc.network.attributes import LINK_UNITS
from mpi_dopbc.network.draft import Draft

ENTRIES = "entries"  # stands for a matrix's entries where the option wants a column


def is_measured(draft: Draft) -> bool:
    """Whether the user said that the entries are measured, and so belong to one direction each."""
    return not draft.chosen.keys().isdisjoint({"latency", "rtt", "loss", "delivery", "bandwidth"})


def add_entries(
    draft: Draft, nodes: list[str], entries: list[tuple[int, int, float]], symmetric: bool = False
) -> None:
    """Add entries as links. They are what the user says, or else weights unless all are 1."""
    for role, (column, unit) in draft.chosen.items():
        if role not in LINK_UNITS or column not in ("", ENTRIES):
            raise draft.error(f"a matrix has no columns to name; write as in latency={ENTRIES}:ms")
        if role in ("latency", "rtt", "bandwidth") and not unit:
            units = ", ".join(list(LINK_UNITS[role])[:8])
            raise draft.error(f"write {role}={ENTRIES}:UNIT, with one of the units {units}")
    draft.chosen = {role: Choice(ENTRIES, unit) for role, (_, unit) in draft.chosen.items()}
    for node in nodes:
        draft.add_node(node)
    pattern = {(i, j) for i, j, _ in entries if i != j}
    triangular = len({i < j for i, j in pattern}) == 1
    is_mirrored = all((j, i) in pattern for i, j in pattern)
    one_way = not (symmetric or triangular) and (is_measured(draft) or not is_mirrored)
    if triangular and not symmetric:
        draft.notes.append("took the matrix's one triangle for links in both directions")
    weighted = not draft.chosen and any(value != 1 for i, j, value in entries if i != j)
    if weighted:
        draft.notes.append(
            "took the matrix's entries as the links' weights; if they are latencies, say so and "
            f"give their unit, as in --topology-columns latency={ENTRIES}:ms"
        )
    if draft.chosen.keys() & {"latency", "rtt", "length"}:  # shortest paths follow these too
        draft.chosen = {"weight": Choice(ENTRIES, ""), **draft.chosen}
    key = "weight" if weighted else ENTRIES
    for i, j, value in entries:
        if i != j or not draft.chosen:
            draft.add_link(nodes[i], nodes[j], {key: value} if i != j else None, one_way=one_way)
