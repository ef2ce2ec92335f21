"""Split delimited text into a `Sheet` of cells, and tell a number from a name, a time or a gap."""

from __future__ import annotations

import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from mpi_dopbc.files.text import error_at

_NUMBER = re.compile(r"[-+\u2212]?(\d+([.,]\d+|\.)?|\.\d+)(e[-+]?\d+)?|[-+]?(nan|inf)", re.I | re.A)
# A number with thousands separators, such as 1,234.5.
GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,' \xa0\u202f]\d{3})+([.,]\d+)?")
_QUANTITY = re.compile(r"[-+$\u20ac\xa3]* ?\d[\d.,' \xa0\u202f]*\s?[a-z%/$\u20ac\xa3]{0,6}", re.I)
THOUSANDS_OR_FRACTION = re.compile(r"[-+\u2212]?[1-9]\d{0,2}[.,]\d{3}")
_DATE_OR_TIME = re.compile(r"\d[\d\s.,:/+TZ-]*([AP]M|UTC)?")
SPREADSHEET_ERROR = r"#N/A|#[A-Z/0]+[!?]"
GAP = re.compile(rf"-*|\?|n/?a|null|none|#+|{SPREADSHEET_ERROR}", re.I)

SAMPLE_ROWS = 40  # from which a table's layout is judged
_CELL_WITH_HASH = rf"{SPREADSHEET_ERROR}|##+[,;\t][-\d#]"
_COMMENT = re.compile(rf"\s*(?!{_CELL_WITH_HASH})(#|%|//)")
_DECLARED_DELIMITER = re.compile(r'\s*"?sep=(.)"?[,;\t ]*$', re.I | re.M)
_DELIMITERS = {  # in order of precedence, each with a pattern for where it separates two cells
    "\t": re.compile(r"[^\s,;] *\t+ *[^\s#]"),
    ";": re.compile(r"; *[^\s;]"),
    ",": re.compile(r",(?!\+[^\W\d])"),  # Rocketfuel names a city San+Jose,+CA
    "|": re.compile(r"\|"),
}
_COMMA_HEADER = re.compile(r"\w*(,[^\W\d]\w*){2,}")
_SINGLE_QUOTED = re.compile(r"""[^"]*?,'[^',]*,[^']*'(,|$)""")  # as PyPSA-Eur's geometries are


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


def split_rows(text: str, path: Path) -> Sheet:
    """Return the cells of a file, having found its delimiter, its comments and its titles."""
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
    line = 1
    try:
        for cells in reader:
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
