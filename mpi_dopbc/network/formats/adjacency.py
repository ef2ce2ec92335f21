"""An adjacency matrix in a table: bare, or with labels above it, beside it or both."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from mpi_dopbc.arrays import Floats
from mpi_dopbc.files.cells import is_counting, is_number, read_number
from mpi_dopbc.files.delimited import Row, Sheet, split_rows
from mpi_dopbc.files.roles import Roles
from mpi_dopbc.files.table import Table
from mpi_dopbc.files.text import error_at, quoted
from mpi_dopbc.network.draft import Draft
from mpi_dopbc.network.formats.entries import add_entries, is_measured
from mpi_dopbc.network.topology import loose_spelling

_SAMPLE_ROWS = 100
_WIDEST_BARE_EDGE_LIST = 4
_AMBIGUOUS = (
    "this may be an adjacency matrix or an edge list; "
    "choose with --topology-format adjacency or edge-list"
)


def recognises(sheet: Sheet) -> bool:
    """Tell a matrix, even one of the wrong shape, from an edge list."""
    rows = _without_count(sheet.rows)
    above, beside = _find_labels(rows)
    body = [row.cells[beside : row.width] for row in rows[above:][:_SAMPLE_ROWS]]
    if not body or (above and beside and (_labels_agree(rows) or not rows[0].cells[0])):
        return bool(body) and not _are_numbered_links(rows)
    numbers = [read_number(cell) for row in body for cell in row if is_number(cell)]
    if 2 * len(numbers) <= sum(map(len, body)) or not any(map(is_number, body[-1][:1])):
        return False
    width, is_binary = len(body[-1]), set(numbers) <= {0, 1}
    if width > _WIDEST_BARE_EDGE_LIST or (width > 2 and is_binary):
        return True
    if len(numbers) != len(body) * width or len(body) not in (width - 1, width):
        return False
    square = np.reshape(numbers, (len(body), width))
    if len(body) < width:  # a matrix that lacks a row, or whose rows are numbered
        if width > 2 and any(
            _is_symmetric(part) and not part.diagonal().any()
            for part in (square[:, :-1], square[:, 1:])
        ):
            raise error_at(sheet.path, _AMBIGUOUS)
        return False
    if width <= 2:
        return not beside and (is_binary or not all(map(float.is_integer, numbers)))
    if above and is_number(rows[0].cells[0]) and _is_symmetric(square) and square.diagonal().all():
        raise error_at(sheet.path, _AMBIGUOUS)  # the row 1 2 3 may be a link, and no header
    if beside or _is_symmetric(square) or not all(map(float.is_integer, square[:, :2].flat)):
        return True
    if width == 3 and square.diagonal().any() and (square[:, 0] != square[:, 1]).all():
        return False
    raise error_at(sheet.path, _AMBIGUOUS)


def read(text: str, path: Path, roles: Roles) -> Draft:
    return from_sheet(split_rows(text, path), roles)


def from_sheet(sheet: Sheet, roles: Roles) -> Draft:
    draft = Draft(sheet.path, chosen=roles.chosen, unmarked=True)
    labels, matrix = read_matrix(sheet, minimum=0, gaps=is_measured(draft))
    listed = matrix >= 0 if "loss" in roles.chosen else matrix > 0
    draft.check_size(len(matrix), int(listed.sum()))
    entries = [(i, j, matrix[i, j]) for i, j in np.argwhere(listed).tolist()]
    add_entries(draft, labels or [str(node) for node in range(len(matrix))], entries)
    return draft


def read_matrix(
    sheet: Sheet, minimum: float | None = None, gaps: bool = False
) -> tuple[list[str] | None, Floats]:
    """Return a square table's labels, if it has any, and its numbers with rows in their order."""
    rows = _without_count(sheet.rows)
    above, beside = _find_labels(rows)
    table = Table(sheet, rows[0] if above else None, rows[above:])
    matrix = table.numbers(range(beside, table.width), minimum=minimum, gaps=gaps)
    if matrix.shape[0] != matrix.shape[1]:
        raise error_at(
            sheet.path,
            f"a matrix must be square, not {matrix.shape[0]} x {matrix.shape[1]} "
            "(an edge list this wide needs a header with source and target)",
        )
    of_rows = table.cells(0) if beside else None
    labels = table.header[beside:] if table.header else of_rows
    is_like_graph = len(matrix) > 2 and (not matrix.diagonal().any() or _is_symmetric(matrix))
    if labels and of_rows and set(labels).isdisjoint(of_rows) and is_like_graph:
        if is_counting(labels):  # one side may only count, as R's V1, V2, ...
            labels = of_rows
        elif is_counting(of_rows):
            of_rows = labels
    if labels and (len(set(labels)) < len(labels) or not all(labels)):
        raise table.error("every node needs a label of its own")
    if labels and of_rows and labels != of_rows:
        unused = {loose_spelling(label): row for row, label in enumerate(of_rows)}
        order = []
        for column, label in enumerate(labels, 1):
            if loose_spelling(label) not in unused:
                raise table.error(f"no row is labelled {quoted(label)}", column=column)
            order.append(unused.pop(loose_spelling(label)))
        matrix = matrix[order]
    return labels, matrix


def _is_symmetric(matrix: Floats) -> bool:
    return np.array_equal(matrix, matrix.T)


def _find_labels(rows: list[Row]) -> tuple[int, int]:
    """Return how many rows of labels are above the numbers, and how many columns beside them."""
    corner, *top = rows[0].cells[: rows[0].width]
    if len(set(top)) == len(top) and (
        not corner or (not is_number(corner) and _labels_agree(rows))
    ):
        return 1, 1
    named_top = not any(map(is_number, top or [corner]))
    beside = not is_number(rows[-1].cells[0]) and bool(top)
    counted_top = 2 < rows[0].width == len(rows) - 1 and is_counting([corner, *top])
    return int(named_top or counted_top), int(beside)


def _are_numbered_links(rows: list[Row]) -> bool:
    """Whether a table under an empty corner is a narrow list of rows, as pandas and R save it."""
    top, *body = rows
    return (
        top.width - 1 <= _WIDEST_BARE_EDGE_LIST
        and all(row.cells[0].isdecimal() and row.width > 2 for row in body)
        and (len(body) >= top.width or not any(is_number(row.cells[1]) for row in body))
    )


def _without_count(rows: list[Row]) -> list[Row]:
    """Take off a first line that only gives the number of rows."""
    first, *rest = rows
    return rest if rest and first.cells[: first.width] == [str(len(rest))] else rows


def _labels_agree(rows: list[Row]) -> bool:
    top = rows[0].cells[1 : rows[0].width]
    return len(top) == len(rows) - 1 > 1 and (
        set(top) == {row.cells[0] for row in rows[1:]}
        and all(is_number(row.cells[1]) for row in rows[1:] if row.width > 1)
    )
