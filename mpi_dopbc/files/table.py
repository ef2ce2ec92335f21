"""The one reader of tables, as programs write them and as people save them.

`split_rows` turns text into a `Sheet` of cells, and a `Table` is the rectangle under its titles.
Only blank lines, comments and titles are passed over: any other row is data or an error.
"""

from __future__ import annotations

import csv
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mpi_dopbc.arrays import Floats
from mpi_dopbc.errors import InputError
from mpi_dopbc.files.text import error_at, quoted, read_text

_SAMPLE_ROWS = 40
_NUMBER = re.compile(r"[-+\u2212]?(\d+([.,]\d+|\.)?|\.\d+)(e[-+]?\d+)?|[-+]?(nan|inf)", re.I | re.A)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,' \xa0\u202f]\d{3})+([.,]\d+)?")
_QUANTITY = re.compile(r"[-+$\u20ac\xa3]* ?\d[\d.,' \xa0\u202f]*\s?[a-z%/$\u20ac\xa3]{0,6}", re.I)
_THOUSANDS_OR_FRACTION = re.compile(r"[-+\u2212]?[1-9]\d{0,2}[.,]\d{3}")
_DATE_OR_TIME = re.compile(r"\d[\d\s.,:/+TZ-]*([AP]M|UTC)?")
_GAP = re.compile(r"-*|\?|n/?a|null|none|#N/A|#[A-Z/0]+[!?]", re.I)
_COMMENT = re.compile(r"\s*(#(?!N/A|[A-Z/0]+[!?])|%|//)")  # a spreadsheet's #REF! is a cell
_DECLARED_DELIMITER = re.compile(r'\s*"?sep=(.)"?[,;\t ]*$', re.I | re.M)
_DELIMITERS = {  # in order of precedence, each with the sign that it parts two cells
    "\t": re.compile(r"[^\s,;] *\t+ *[^\s#]"),
    ";": re.compile(r"; *[^\s;]"),
    ",": re.compile(r",(?!\+[^\W\d])"),  # Rocketfuel names a city San+Jose,+CA
    "|": re.compile(r"\|"),
}


class Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def width(self) -> int:
        """The number of cells up to the last that is not empty."""
        width = len(self.cells)
        while width and not self.cells[width - 1]:
            width -= 1
        return width


@dataclass(frozen=True)
class Sheet:
    """The cells of a file, before any row is taken for a header."""

    path: Path
    delimiter: str
    margin: int  # empty columns cut from the left
    comment: Row | None  # the last comment above the rows, where some programs put the header
    titles: list[Row]
    rows: list[Row]


class Table:
    """Rows of equal width, under a header or not. Rows and columns count from 0."""

    def __init__(self, sheet: Sheet, header: Row | None, rows: list[Row]) -> None:
        self._sheet, self._header, self._rows = sheet, header, rows
        if not rows:
            raise error_at(sheet.path, "the table has no data rows")
        first = header or rows[0]
        self.width = first.width if header else max(first.width, _usual_width(rows))
        self.header = header.cells[: self.width] if header else None
        for line, cells in rows:
            if len(cells) < self.width or any(cells[self.width :]):
                expected = f"the header on line {first.line} has" if header else "other rows have"
                message = f"{len(cells)} cell(s), where {expected} {self.width}"
                raise error_at(sheet.path, message, line)

    def __len__(self) -> int:
        return len(self._rows)

    def find(self, *names: str) -> int | None:
        """Return the column of the first of `names` in the header, however it is spelled."""
        header = [plain_name(cell) for cell in self.header or []]
        for name in map(plain_name, names):
            if header.count(name) > 1:
                again = header.index(name, header.index(name) + 1)
                raise self.error("an earlier column has the same name", column=again)
            if name in header:
                return header.index(name)
        return None

    def is_numeric(self, column: int) -> bool:
        """Whether a column is meant as numbers: gaps and units do not hide it from `numbers`."""
        cells = [row.cells[column] for row in self._rows[:_SAMPLE_ROWS]]
        is_spacer = not any(cells) and not (self.header and self.header[column])
        is_missing = not is_spacer and all(map(_GAP.fullmatch, cells))
        return is_missing or any(map(_is_meant_as_number, cells))

    def cells(self, column: int) -> list[str]:
        return [row.cells[column] for row in self._rows]

    def numbers(
        self, columns: Sequence[int] | None = None, *, minimum: float | None = None
    ) -> Floats:
        """Return the finite numbers of `columns` (default: all), rows x columns."""
        columns = range(self.width) if columns is None else columns
        values = np.empty((len(self), len(columns)))
        for index, row in enumerate(self._rows):
            values[index] = [self._parse(row.cells[column]) for column in columns]
        faults = ~np.isfinite(values) | (values < (-math.inf if minimum is None else minimum))
        if faults.any():
            index, place = divmod(int(faults.argmax()), len(columns))
            cell = self._rows[index].cells[columns[place]]
            raise self.error(self._fault(cell, minimum), index, columns[place])
        return values

    def error(self, message: str, row: int | None = None, column: int | None = None) -> InputError:
        """Return an error that names the file, line and column. Row None is the header."""
        line = (self._header or self._rows[0]).line if row is None else self._rows[row].line
        if column is None:
            return error_at(self._sheet.path, message, line)
        name = f" ({self.header[column]})" if self.header and self.header[column] else ""
        return error_at(self._sheet.path, message, line, f"{self._sheet.margin + column + 1}{name}")

    @cached_property
    def _doubtful_marks(self) -> set[str]:
        """The marks that might group thousands, for all that the rest of the table shows."""
        expected = "," if self._sheet.delimiter == ";" else "."
        if expected == "." and not any(self._numbers_with(",")):
            return set()
        proven = {mark for mark in ".," if any(map(_shows_fraction, self._numbers_with(mark)))}
        if not proven and expected == ",":
            return {"."}
        return {".", ","} - proven if len(proven) == 1 else {".", ","}

    def _numbers_with(self, mark: str) -> Iterator[str]:
        cells = (cell for row in self._rows for cell in row.cells if mark in cell)
        return filter(is_number, cells)

    def _parse(self, cell: str) -> float:
        """Return a cell's number, or NaN."""
        if self._doubtful_marks and self._is_ambiguous(cell):
            return math.nan
        try:
            return float(cell) if "_" not in cell else math.nan
        except ValueError:
            return read_number(cell) if is_number(cell) else math.nan

    def _is_ambiguous(self, cell: str) -> bool:
        return cell[-4:-3] in self._doubtful_marks and bool(_THOUSANDS_OR_FRACTION.fullmatch(cell))

    def _fault(self, cell: str, minimum: float | None) -> str:
        if not cell:
            return "the cell is empty"
        if math.isfinite(self._parse(cell)):
            return f"{cell} is negative" if minimum == 0 else f"{cell} is less than {minimum:g}"
        if _GROUPED.fullmatch(cell):
            doubt = "is ambiguous: it may have" if self._is_ambiguous(cell) else "has"
            return (
                f"{quoted(cell)} {doubt} a thousands separator; "
                "save the numbers without them, and with one kind of decimal mark"
            )
        return f"{quoted(cell)} is not a finite number"


def read_table(path: Path) -> Table:
    sheet = split_rows(read_text(path), path)
    first, *rest = sheet.rows
    if re.fullmatch(r"(grand )?totals?:?|sum|average|mean", sheet.rows[-1].cells[0], re.I):
        raise error_at(path, "this row sums up the others; delete it", sheet.rows[-1].line)
    if _is_header(first, rest[0] if rest else None):
        return Table(sheet, first, rest)
    for title in sheet.titles:
        if _may_belong_to_table(title, first, sheet.delimiter):
            message = f"{title.width} cell(s), where line {first.line} has {first.width}"
            raise error_at(path, f"{message}; if this is a title, begin it with #", title.line)
    comment = sheet.comment
    if comment and comment.width == first.width > 1 and _is_commented_header(comment, sheet):
        return Table(sheet, comment, sheet.rows)
    return Table(sheet, None, sheet.rows)


def split_rows(text: str, path: Path) -> Sheet:
    if declared := _DECLARED_DELIMITER.match(text):
        text = "\n" * declared[0].count("\n") + text[declared.end() :]
    lines = unicodedata.normalize("NFC", text).split("\n")
    comments = {index: line for index, line in enumerate(lines) if _COMMENT.match(line)}
    for index in comments:
        lines[index] = ""
    delimiter = declared[1] if declared else _guess_delimiter(lines)
    rows = list(_split(lines, delimiter, path))
    if not rows:
        raise error_at(path, "the file holds only comments and blank rows")

    start = _count_titles(rows)
    titles, rows = rows[:start], rows[start:]
    margin = min(next(i for i, cell in enumerate(row.cells) if cell) for row in rows)
    if margin:
        rows = [Row(line, cells[margin:]) for line, cells in rows]
    if _lacks_corner(rows):
        rows[0].cells.insert(0, "")
    comment = None
    if above := [index for index in comments if index < rows[0].line]:
        words = comments[above[-1]].lstrip("#%/ \t").split(delimiter.strip(" ") or None)
        comment = Row(above[-1] + 1, [word.strip() for word in words])
    return Sheet(path, delimiter, margin, comment, titles, rows)


def plain_name(name: str) -> str:
    """Return a name without its case, spaces and underscores."""
    return "".join(name.casefold().replace("_", "").split())


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def read_number(cell: str) -> float:
    """Return the value of a cell that `is_number`, taking either mark as decimal."""
    return float(cell.replace(",", ".").replace("\u2212", "-"))


def _is_header(row: Row, below: Row | None) -> bool:
    """Whether `row` names the columns. In doubt it is data, whose faults are then reported."""
    cells = row.cells[: row.width]
    if cells[0] and not _is_name(cells[0]):
        return False
    values = [cell for cell in cells if cell and not _is_name(cell)]
    numbered = all(map(str.isdecimal, values)) and all(
        float(left) < float(right) for left, right in pairwise(values)
    )
    if not any(map(_is_name, cells)):  # pandas writes ",0,1,2"
        return values == [str(column) for column in range(len(cells) - 1)]
    if below is None:
        return not values
    pairs = zip(cells, below.cells, strict=False)
    if any(_is_name(cell) and under and not _is_name(under) for cell, under in pairs):
        return numbered
    return not values and all(cells[1:])


def _is_name(cell: str) -> bool:
    return not (is_number(cell) or _DATE_OR_TIME.fullmatch(cell) or _GAP.fullmatch(cell))


def _is_meant_as_number(cell: str) -> bool:
    if is_number(cell) or _GROUPED.fullmatch(cell):
        return True
    return bool(_QUANTITY.fullmatch(cell)) and not _DATE_OR_TIME.fullmatch(cell)


def _shows_fraction(number: str) -> bool:
    """Whether the mark is surely decimal. Programs write exponents with a point in any locale."""
    return not (
        _THOUSANDS_OR_FRACTION.fullmatch(number) or ("." in number and "e" in number.lower())
    )


def _guess_delimiter(lines: list[str]) -> str:
    """Return the first delimiter that most lines hold; a space stands for any white space."""
    filled = [line for line in lines if line.strip(" \t,;")]
    sample = filled[:: len(filled) // _SAMPLE_ROWS + 1]
    sample = [re.sub(r'"[^"]*"', "x", line).strip(" ") for line in sample]
    for delimiter, sign in _DELIMITERS.items():
        holding = [line for line in sample if sign.search(line)]
        if not holding or (2 * len(holding) < len(sample) and not sign.search(sample[-1])):
            continue
        if 3 * len(holding) >= len(sample) and not all(
            _is_spaced(line, delimiter) for line in holding
        ):
            return delimiter
    return " "


def _is_spaced(line: str, delimiter: str) -> bool:
    """Whether spaces part the cells, though the line holds tabs or decimal commas as well."""
    words = line.split()
    if delimiter == "\t":
        return len(words) > len(line.split("\t")) and all(map(is_number, words))
    return len(words) > 1 and all(is_number(word) for word in words if delimiter in word)


def _split(lines: list[str], delimiter: str, path: Path) -> Iterator[Row]:
    """Yield the rows that are not blank, with their cells unquoted and trimmed."""
    remark = re.compile(r'\s#\s[^"]*$' if delimiter == " " else r'(?<=\d)\s+#\s[^"]*$')
    padding = re.compile(rf'" +(?={re.escape(delimiter)}|$)')

    def tidy(line: str) -> str:
        line = remark.sub("", line) if "#" in line else line
        if delimiter == " ":
            return " ".join(line.split())
        return padding.sub('"', line) if '" ' in line else line

    tidied = (tidy(line) + "\n" for line in lines)
    reader = csv.reader(tidied, delimiter=delimiter, skipinitialspace=True, strict=True)
    line = 1
    try:
        for cells in reader:
            if any(cells := [cell.strip() for cell in cells]):
                yield Row(line, cells)
            line = reader.line_num + 1
    except csv.Error as error:
        raise error_at(path, f"a quote is misplaced or never closed ({error})", line) from None


def _usual_width(rows: list[Row]) -> int:
    counts = Counter(row.width for row in reversed(rows[:_SAMPLE_ROWS]))
    return counts.most_common(1)[0][0]


def _count_titles(rows: list[Row]) -> int:
    """Count the leading rows of words that are not as wide as the table."""
    width = _usual_width(rows)
    for index, (row, below) in enumerate(pairwise(rows)):
        fits = row.width == width or width < row.width <= len(below.cells)
        if fits or not _is_name(next(filter(None, row.cells))):
            return index
        if _lacks_corner(rows[index : index + row.width + 2]):
            return index
    return len(rows) - 1


def _lacks_corner(rows: list[Row]) -> bool:
    """Whether the first row lists the others' labels, with no cell above the labels themselves."""
    labels = rows[0].cells
    return len(labels) == len(rows) - 1 == rows[-1].width - 1 > 1 and labels == [
        row.cells[0] for row in rows[1:]
    ]


def _may_belong_to_table(title: Row, first: Row, delimiter: str) -> bool:
    """Whether a row above a table without a header might be a ragged header or a ragged row."""
    if delimiter == " ":
        numbers = sum(map(is_number, title.cells))
        return abs(title.width - first.width) == 1 or 2 * numbers >= title.width
    return title.width > 1 or first.width == 2


def _is_commented_header(comment: Row, sheet: Sheet) -> bool:
    """Whether a comment as wide as the table is a header, as numpy.savetxt writes, or prose."""
    if not all(_is_name(cell) and " " not in cell for cell in comment.cells if cell):
        return False
    return sheet.delimiter != " " or any(re.search(r"[>_]|\D\d", cell) for cell in comment.cells)
