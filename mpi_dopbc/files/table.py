"""The one reader of tables, as programs write them and as people save them.

Delimited text is first split into a `Sheet` of cells, each of which is a number, a name, a time or
a gap. A `Table` is the rectangle under the titles of a sheet. Only blank lines, comments and titles
are passed over: any other row is data or an error.
"""

from __future__ import annotations

import csv
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice, pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mpi_dopbc.arrays import Floats
from mpi_dopbc.errors import InputError
from mpi_dopbc.files.frames import Csv, Frame, Source, csv_of
from mpi_dopbc.files.limits import MAX_ROWS, check_limit
from mpi_dopbc.files.text import as_text, error_at, log, quoted, read_bytes
from mpi_dopbc.progress import Progress
from mpi_dopbc.wording import first_few

_NUMBER = re.compile(r"[-+\u2212]?(\d+([.,]\d+|\.)?|\.\d+)(e[-+]?\d+)?|[-+]?(nan|inf)", re.I | re.A)
# A number with thousands separators, such as 1,234.5.
GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,' \xa0\u202f]\d{3})+([.,]\d+)?")
_QUANTITY = re.compile(r"[-+$\u20ac\xa3]* ?\d[\d.,' \xa0\u202f]*\s?[a-z%/$\u20ac\xa3]{0,6}", re.I)
THOUSANDS_OR_FRACTION = re.compile(r"[-+\u2212]?[1-9]\d{0,2}[.,]\d{3}")
_DATE_OR_TIME = re.compile(r"\d[\d\s.,:/+TZ-]*([AP]M|UTC)?")
SPREADSHEET_ERROR = r"#N/A|#[A-Z/0]+[!?]"
GAP = re.compile(rf"-*|\?|n/?a|null|none|#+|{SPREADSHEET_ERROR}", re.I)

SAMPLE_ROWS = 40  # from which a table's layout is judged
_ROWS_SHOWN, _COLUMNS_SHOWN = 3, 16  # in a refusal
_CELL_WITH_HASH = rf"{SPREADSHEET_ERROR}|##+[,;\t][-\d#]"
_COMMENT = re.compile(rf"\s*(?!{_CELL_WITH_HASH})(#|%|//)")
_FILLED_ROW = re.compile(r"\n[ \t,;]*+[^\n#%]")
_DECLARED_DELIMITER = re.compile(r'\s*"?sep=(.)"?[,;\t ]*$', re.I | re.M)
_DELIMITERS = {  # in order of precedence, each with a pattern for where it separates two cells
    "\t": re.compile(r"[^\s,;] *\t+ *[^\s#]"),
    ";": re.compile(r"; *[^\s;]"),
    ",": re.compile(r",(?!\+[^\W\d])"),  # Rocketfuel names a city San+Jose,+CA
    "|": re.compile(r"\|"),
}
_COMMA_HEADER = re.compile(r"\w*(,[^\W\d]\w*){2,}")
_SINGLE_QUOTED = re.compile(r"""[^"]*?,'[^',]*,[^']*'(,|$)""")  # as PyPSA-Eur's geometries are

_NO_VALUE = re.compile(r"-?|\?|#?n/?a|nan|null|none", re.I)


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
    is_headed: bool = False  # whether the first row is known to be a header, as a data frame's is


def read_content(
    source: Source, note: Callable[[str], object] = log.warning, most_rows: int = MAX_ROWS
) -> Sheet | str:
    """Return the cells of a data frame, a Parquet file or a workbook, or else a file's text.

    `most_rows` is a limit on the first three.
    """
    if isinstance(source, Frame):
        check_limit(source, len(source.item), most_rows, "rows")
        return _as_sheet(source.csv, Path(source.name))
    return as_content(read_bytes(source), source, note, most_rows)


def as_content(
    data: bytes, path: Path, note: Callable[[str], object] = log.warning, most_rows: int = MAX_ROWS
) -> Sheet | str:
    """Return what `read_content` would, for a file that is in memory."""
    table = csv_of(data, path, most_rows)
    return _as_sheet(table, path) if table else as_text(data, path, note)


def read_sheet(source: Source) -> Sheet:
    content = read_content(source)
    return split_rows(content, Path(str(source))) if isinstance(content, str) else content


def _as_sheet(table: Csv, path: Path) -> Sheet:
    return replace(split_rows(table.text, path, ","), is_headed=table.is_headed)


def check_rows(text: str, path: Path, limit: int, unit: str) -> None:
    """Refuse a text whose rows, less a header and titles, are over a limit. None is split."""
    most = limit + SAMPLE_ROWS
    if text.count("\n") > most and any(islice(_FILLED_ROW.finditer(text), most, None)):
        check_limit(path, most, limit, unit)


def split_rows(text: str, path: Path, delimiter: str = "") -> Sheet:
    """Return the cells of a file, having found its delimiter, its comments and its titles."""
    check_limit(path, text.count("\n"), MAX_ROWS, "rows")
    if declared := _DECLARED_DELIMITER.match(text):
        text = "\n" * declared[0].count("\n") + text[declared.end() :]
    lines = unicodedata.normalize("NFC", text).split("\n")
    comments = {index: line for index, line in enumerate(lines) if _COMMENT.match(line)}
    for index in comments:
        lines[index] = ""
    delimiter = declared[1] if declared else delimiter or _guess_delimiter(lines)
    rows = list(_split(lines, delimiter, path))
    if not rows:
        raise error_at(path, "the file holds only comments and blank rows")

    start = _count_titles(rows, lines)
    titles, rows = rows[:start], rows[start:]
    margin = min(next(i for i, cell in enumerate(row.cells) if cell) for row in rows)
    if margin:
        rows = [Row(line, cells[margin:]) for line, cells in rows]
    if _lacks_corner(rows, lines):
        rows[0].cells.insert(0, "")
    comment = None
    if above := [index for index in comments if index < rows[0].line]:
        words = comments[above[-1]].lstrip("#%/ \t").split(delimiter.strip(" ") or None)
        comment = Row(above[-1] + 1, [word.strip() for word in words])
    return Sheet(path, delimiter, margin, comment, titles, rows)


def _guess_delimiter(lines: list[str]) -> str:
    """Return the first delimiter that most lines hold; a space stands for any white space."""
    filled = [line for line in lines if line.strip(" \t,;")]
    sample = filled[:: len(filled) // SAMPLE_ROWS + 1]
    sample = [re.sub(r'"[^"]*"', "x", line).strip(" ") for line in sample]
    if sample and _COMMA_HEADER.fullmatch(sample[0]) and all(s.count(",") > 1 for s in sample):
        return ","  # semicolons below such a header separate the items of a list within a cell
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
    """Whether spaces separate the cells, though the line holds tabs or decimal commas as well."""
    words = line.split()
    if delimiter == "\t":
        return len(words) > len(line.split("\t")) and all(map(is_number, words))
    return len(words) > 1 and all(is_number(word) for word in words if delimiter in word)


def _split(lines: list[str], delimiter: str, path: Path) -> Iterator[Row]:
    """Yield the rows that are not blank, with their cells unquoted and trimmed."""
    remark = re.compile(r"\s#\s" if delimiter == " " else r"(?<=\d)\s+#\s")
    padding = re.compile(rf'" +(?={re.escape(delimiter)}|$)')

    def tidy(line: str) -> str:
        if "#" in line and (found := remark.search(line, line.rfind('"') + 1)):
            line = line[: found.start()]
        if delimiter == " ":
            return " ".join(line.split())
        return padding.sub('"', line) if '" ' in line else line

    tidied = (tidy(line) + "\n" for line in lines)
    is_single = delimiter == "," and any(_SINGLE_QUOTED.match(line) for line in lines[:SAMPLE_ROWS])
    quote = "'" if is_single else '"'
    reader = csv.reader(
        tidied, delimiter=delimiter, quotechar=quote, skipinitialspace=True, strict=True
    )
    line, progress = 1, Progress(f"reading {path.name}: line", len(lines))
    try:
        for cells in reader:
            if not line % 256:
                progress.update(line)
            if any(cells := [cell.strip() for cell in cells]):
                yield Row(line, cells)
            line = reader.line_num + 1
    except csv.Error as error:
        raise error_at(path, f"a quote is misplaced or never closed ({error})", line) from None


def usual_width(rows: list[Row]) -> int:
    """Return the commonest width among the first rows."""
    counts = Counter(row.width for row in reversed(rows[:SAMPLE_ROWS]))
    return counts.most_common(1)[0][0]


def _count_titles(rows: list[Row], lines: list[str]) -> int:
    """Count the leading rows of words that are not as wide as the table."""
    width = usual_width(rows)
    for index, (row, below) in enumerate(pairwise(rows)):
        fits = row.width == width or width < row.width <= len(below.cells)
        if fits or not is_name(next(filter(None, row.cells))):
            return index
        if _lacks_corner(rows[index : index + row.width + 2], lines):
            return index
    return len(rows) - 1


def _lacks_corner(rows: list[Row], lines: list[str]) -> bool:
    """Whether the first row is a header with no cell above the rows' labels, as R writes it."""
    names = rows[0].cells
    if len(rows) < 2 or not 1 < len(names) == rows[-1].width - 1:
        return False
    labels = [row.cells[0] for row in rows[1:]]
    if names == labels:
        return True
    header, below = (lines[row.line - 1] for row in rows[:2])
    is_quoted = header.count('"') == 2 * len(names) and below.startswith('"')
    return is_quoted and all(map(str.isdecimal, labels)) and len(set(labels)) == len(labels)


def plain_name(name: str) -> str:
    """Return a name without its case, spaces and underscores."""
    return "".join(name.casefold().replace("_", "").split())


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def read_number(cell: str) -> float:
    """Return the value of a cell that `is_number`, taking either mark as decimal."""
    return float(cell.replace(",", ".").replace("\u2212", "-"))


def is_fraction(cell: str) -> bool:
    return is_number(cell) and read_number(cell) % 1 > 0


def is_name(cell: str) -> bool:
    """Whether a cell is text: neither a number, nor a date or time, nor a missing value."""
    return not (is_number(cell) or _DATE_OR_TIME.fullmatch(cell) or GAP.fullmatch(cell))


def is_meant_as_number(cell: str) -> bool:
    """Whether a cell is a number, allowing for thousands separators, a unit or a currency."""
    if is_number(cell) or GROUPED.fullmatch(cell):
        return True
    return bool(_QUANTITY.fullmatch(cell)) and not _DATE_OR_TIME.fullmatch(cell)


def shows_fraction(number: str) -> bool:
    """Whether the point or comma is surely decimal. `1.5e3` is no evidence: any locale has it."""
    return not (
        THOUSANDS_OR_FRACTION.fullmatch(number) or ("." in number and "e" in number.lower())
    )


def is_counting(cells: Sequence[str]) -> bool:
    """Whether the cells only number rows or columns: 0, 1, 2 or 1, 2, 3, or V1, V2, V3 as in R."""
    return any(
        all(cell == f"{prefix}{number}" for number, cell in enumerate(cells, first))
        for prefix in ("", "V", "X")
        for first in (0, 1)
    )


def read_table(source: Source) -> Table:
    return as_table(read_sheet(source))


def as_table(sheet: Sheet) -> Table:
    """Return a sheet as a table, under the header that it has, if any."""
    path, (first, *rest) = sheet.path, sheet.rows
    if re.fullmatch(r"(grand )?totals?:?|sum|average|mean", sheet.rows[-1].cells[0], re.I):
        raise error_at(path, "this row sums up the others; delete it", sheet.rows[-1].line)
    if sheet.is_headed or _is_header(first, rest[0] if rest else None):
        return Table(sheet, first, rest)
    if rest and _may_number_columns(first):
        log.warning("%s: took line %d for data; delete it if it is a header", path, first.line)
    for title in sheet.titles:
        if _may_belong_to_table(title, first, sheet.delimiter):
            message = f"{title.width} cell(s), where line {first.line} has {first.width}"
            raise error_at(path, f"{message}; if this is a title, begin it with #", title.line)
    comment = sheet.comment
    if comment and comment.width == first.width > 1 and _is_commented_header(comment, sheet):
        return Table(sheet, comment, sheet.rows)
    return Table(sheet, None, sheet.rows)


class Table:
    """Rows of equal width, under a header or not. Rows and columns count from 0."""

    def __init__(self, sheet: Sheet, header: Row | None, rows: list[Row]) -> None:
        self._sheet, self._header, self._rows = sheet, header, rows
        self.path = sheet.path
        if not rows:
            raise error_at(sheet.path, "the table has no data rows")
        first = header or rows[0]
        self.width = first.width if header else max(first.width, usual_width(rows))
        self.header = header.cells[: self.width] if header else None
        for line, cells in rows:
            if len(cells) < self.width or any(cells[self.width :]):
                expected = f"the header on line {first.line} has" if header else "other rows have"
                message = f"{len(cells)} cell(s), where {expected} {self.width}"
                raise error_at(sheet.path, message, line)

    def __len__(self) -> int:
        return len(self._rows)

    def is_numeric(self, column: int) -> bool:
        """Whether a column is meant as numbers: gaps and units do not hide it from `numbers`."""
        cells = [row.cells[column] for row in self._rows[:SAMPLE_ROWS]]
        is_spacer = not any(cells) and not (self.header and self.header[column])
        is_missing = not is_spacer and all(map(GAP.fullmatch, cells))
        return is_missing or any(map(is_meant_as_number, cells))

    def cells(self, column: int, most: int | None = None) -> list[str]:
        return [row.cells[column] for row in self._rows[:most]]

    def row(self, index: int) -> list[str]:
        return self._rows[index].cells[: self.width]

    def name(self, column: int) -> str:
        """Return a column's name for a note, or else its number."""
        return self.header[column] if self.header and self.header[column] else str(column + 1)

    def numbers(
        self,
        columns: Sequence[int] | None = None,
        *,
        minimum: float | None = None,
        gaps: bool = False,
    ) -> Floats:
        """Return the finite numbers of `columns` (default: all), rows x columns.

        With `gaps`, a cell that is empty or says so, as `NA` does, is NaN rather than an error.
        """
        columns = range(self.width) if columns is None else columns
        values = np.empty((len(self), len(columns)))
        progress = Progress(f"reading the numbers of {self.path.name}: row", len(self))
        for index, row in enumerate(self._rows):
            if not index % 256:
                progress.update(index)
            values[index] = [self._parse(row.cells[column]) for column in columns]
        faults = ~np.isfinite(values) | (values < (-math.inf if minimum is None else minimum))
        for fault in np.flatnonzero(faults):
            index, place = divmod(int(fault), len(columns))
            cell = self._rows[index].cells[columns[place]]
            if not (gaps and _NO_VALUE.fullmatch(cell)):
                raise self.error(self._fault(cell, minimum), index, columns[place])
        return values

    def check_last_row_is_timed(self) -> None:
        """Refuse a last row that has a word or nothing where all the others begin with a time."""
        *times, last = self.cells(0)
        if times and (is_name(last) or not last) and all(t and not is_name(t) for t in times):
            message = f"{quoted(last)} is not a time; if this row sums up the others, delete it"
            raise self.error(message, len(times), 0)

    def error(self, message: str, row: int | None = None, column: int | None = None) -> InputError:
        """Return an error that names the file, line and column. Row None is the header."""
        line = (self._header or self._rows[0]).line if row is None else self._rows[row].line
        if column is None:
            return error_at(self._sheet.path, message, line)
        name = f" ({self.header[column]})" if self.header and self.header[column] else ""
        return error_at(self._sheet.path, message, line, f"{self._sheet.margin + column + 1}{name}")

    def doubt(
        self, cause: str, option: str, row: int | None = None, column: int | None = None
    ) -> InputError:
        """Return the refusal of a table that may be read in several ways.

        It shows the first rows as they were read, and the `option` that would settle the doubt.
        """
        rows = (self.row(index) for index in range(min(len(self), _ROWS_SHOWN)))
        shown = " ".join(f"[{first_few(list(map(quoted, row)), _COLUMNS_SHOWN)}]" for row in rows)
        message = f"{cause}. {self.show_columns()}. The rows begin {shown}; settle it with {option}"
        return self.error(message, row, column)

    def show_columns(self) -> str:
        """Return a sentence with the names and numbers by which an option may choose columns."""
        if not self.header:
            return f"The columns have no names, but the numbers 1 to {self.width}"
        shown = [f"{number} {quoted(cell)}" for number, cell in enumerate(self.header, 1)]
        rest = f" and {self.width - _COLUMNS_SHOWN} more" if self.width > _COLUMNS_SHOWN else ""
        return f"The columns are {', '.join(shown[:_COLUMNS_SHOWN])}{rest}"

    @cached_property
    def _doubtful_marks(self) -> set[str]:
        """Those of point and comma that may separate thousands, judging by the whole table."""
        expected = "," if self._sheet.delimiter == ";" else "."
        if expected == "." and not any(self._numbers_with(",")):
            return set()
        proven = {mark for mark in ".," if any(map(shows_fraction, self._numbers_with(mark)))}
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
        return cell[-4:-3] in self._doubtful_marks and bool(THOUSANDS_OR_FRACTION.fullmatch(cell))

    def _fault(self, cell: str, minimum: float | None) -> str:
        if not cell:
            return "the cell is empty"
        if math.isfinite(self._parse(cell)):
            return f"{cell} is negative" if minimum == 0 else f"{cell} is less than {minimum:g}"
        if GROUPED.fullmatch(cell):
            doubt = "is ambiguous: it may have" if self._is_ambiguous(cell) else "has"
            return (
                f"{quoted(cell)} {doubt} a thousands separator; "
                "save the numbers without them, and with one kind of decimal mark"
            )
        return f"{quoted(cell)} is not a finite number"


def _is_header(row: Row, below: Row | None) -> bool:
    """Whether `row` names the columns. If in doubt it is data, so a bad cell is reported."""
    cells = row.cells[: row.width]
    if below and _may_number_columns(row):
        return not all(map(str.isdecimal, below.cells[: row.width]))
    if cells[0] and not is_name(cells[0]):
        return False
    values = [cell for cell in cells if cell and not is_name(cell)]
    numbered = all(map(str.isdecimal, values)) and all(
        float(left) < float(right) for left, right in pairwise(values)
    )
    if not any(map(is_name, cells)):  # pandas writes ",0,1,2"
        return values == [str(column) for column in range(len(cells) - 1)]
    if below is None:
        return not values
    pairs = zip(cells, below.cells, strict=False)
    if any(is_name(cell) and under and not is_name(under) for cell, under in pairs):
        return numbered
    return not values and all(cells[1:])


def _may_number_columns(row: Row) -> bool:
    """Whether a row is 0, 1, 2, 3, ..., as pandas heads columns that have no names."""
    return row.width > 3 and row.cells[0] == "0" and is_counting(row.cells[: row.width])


def _may_belong_to_table(title: Row, first: Row, delimiter: str) -> bool:
    """Whether a row above a table without a header might be a ragged header or a ragged row."""
    if delimiter == " ":
        numbers = sum(map(is_number, title.cells))
        return abs(title.width - first.width) == 1 or 2 * numbers >= title.width
    return title.width > 1 or first.width == 2


def _is_commented_header(comment: Row, sheet: Sheet) -> bool:
    """Whether a comment as wide as the table is a header, as numpy.savetxt writes, or prose."""
    if not all(is_name(cell) and " " not in cell for cell in comment.cells if cell):
        return False
    return sheet.delimiter != " " or any(re.search(r"[>_]|\D\d", cell) for cell in comment.cells)
