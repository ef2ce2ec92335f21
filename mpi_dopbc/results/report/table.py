"""A comparison's table, for the terminal, the page and LaTeX, and the names of its groups."""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from mpi_dopbc import wording
from mpi_dopbc.errors import unknown
from mpi_dopbc.results.measures import MEASURES, Shown, own_names, shown_in
from mpi_dopbc.validators import as_typed

SIDE_BY_SIDE = "timed while other runs of the comparison used the machine"
_LATEX = str.maketrans(
    {sign: "\\" + sign for sign in "&%$#_{}"}
    | {sign: f"{{{sign}}}" for sign in "[]*"}  # which the \\ before a line would take as its own
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "\n": " ", "\r": " "}
)

Options = Mapping[str, Any]
Record = dict[str, Any]

_SYMBOLS = {"agents": "N", "step_exponent": "c", "step_scale": "s", "link_failure": "p"}
_SELF_EXPLAINING = ("algorithm", "problem", "topology", "data", "weights", "step", "compress")
_PATHS = ("algorithm", "problem", "topology", "data", "weights")


class Entry(NamedTuple):
    """A mean and its spread, as digits that are both to be multiplied by 10^exponent."""

    mean: str
    spread: str = ""
    exponent: int = 0
    unit: str = ""
    starred: bool = False

    def text(self, plus_minus: str = "±") -> str:
        power = f"e{self.exponent}" if self.exponent else ""
        digits = f" {plus_minus} ".join(part + power for part in (self.mean, self.spread) if part)
        return f"{digits} {self.unit}".strip() + "*" * self.starred

    def latex(self) -> str:
        if not any(letter.isdigit() for letter in self.mean):
            return "--"
        digits = r" \pm ".join(filter(None, (self.mean, self.spread))).replace(",", "{,}")
        if self.exponent:
            digits = rf"{f'({digits})' if self.spread else digits} \times 10^{{{self.exponent}}}"
        unit = self.unit and r"\," + self.unit.replace("us", r"$\mu$s")
        return f"${digits}${unit}" + "$^*$" * self.starred


class Line(NamedTuple):
    label: str  # of the group, on its first line
    horizon: str  # T, or "slope"
    entries: list[Entry]

    def cells(self, plus_minus: str) -> list[str]:
        return [self.label, self.horizon, *(entry.text(plus_minus) for entry in self.entries)]


@dataclass(frozen=True)
class Table:
    """A block of lines for each group, with a line for each horizon."""

    headings: list[str]
    groups: list[list[Line]]
    seeds: int
    left_out: list[str]  # a line for each reason for a skip, and for each run that failed

    @property
    def lines(self) -> list[Line]:
        return [line for group in self.groups for line in group]

    @property
    def starred(self) -> bool:
        return any(entry.starred for line in self.lines for entry in line.entries)

    @property
    def meaning(self) -> str:
        if self.seeds == 1:
            return "mean of 1 seed"
        return f"mean of {self.seeds:,} seeds +- standard deviation"

    def cells(self) -> list[list[list[str]]]:
        """Return the text of each cell, by group and line."""
        return [[line.cells("±") for line in group] for group in self.groups]

    def text(self) -> list[str]:
        """Return the lines for a terminal, in ASCII but for the user's own names."""
        rows = [["", "T", *self.headings], *(line.cells("+-") for line in self.lines)]
        return wording.columns(rows, left=1) + [f"* {SIDE_BY_SIDE}"] * self.starred

    def latex(self) -> str:
        """Return a `tabular` with the rules of the booktabs package."""
        rows = [["method", "$T$", *self.headings]] + [
            [line.label.translate(_LATEX), line.horizon]
            + [entry.latex() if entry.mean else "" for entry in line.entries]
            for line in self.lines
        ]
        head, *body = (" & ".join(row) + r" \\" for row in rows)
        comments = [f"% {' '.join(line.split())}" for line in self.left_out]
        comments += [rf"% Needs \usepackage{{booktabs}}. Each entry is the {self.meaning}."]
        comments += [f"% An entry with * was {SIDE_BY_SIDE}."] * self.starred
        opening = [rf"\begin{{tabular}}{{l{'r' * (len(rows[0]) - 1)}}}", r"\toprule"]
        closing = [r"\bottomrule", r"\end{tabular}", ""]
        return "\n".join([*comments, *opening, head, r"\midrule", *body, *closing])


def tabulate(summary: Record, columns: Sequence[str] | None = None) -> Table:
    """Return the table of a `compare.json`, with these measures or the usual ones."""
    groups = summary["groups"]
    columns = usual_columns(groups) if columns is None else columns
    columns = [columns] if isinstance(columns, str) else columns
    for name in columns:
        if name not in (known := [*MEASURES, *own_names(*groups)]):
            raise unknown("column", name, known)
    left_out = [f"skipped: {reason}" for reason in summary["skipped"]]
    left_out += [f"failed, so left out with its other seeds: {run}" for run in summary["failed"]]
    blocks = [_lines(group, columns) for group in groups]
    return Table([MEASURES[name].label for name in columns], blocks, groups[0]["seeds"], left_out)


def usual_columns(groups: Sequence[Record]) -> list[str]:
    """Return the table's measures that some group has. Cost stands in for a missing regret."""
    rows = [row for group in groups for row in group["horizons"]]
    known = {name for row in rows for name in row if row[name] is not None}
    shown = [
        measure.name
        for measure in shown_in(Shown.TABLE, own_names(*groups))
        if measure.name in known
    ]
    return shown if "regret" in known else ["cost", *shown]


def estimate(mean: float | None, spread: float | None = None) -> Entry:
    """Round the larger of the two to four digits, and the other to the same decimal place."""
    if mean is None:
        return Entry("none")
    if not (largest := max(abs(mean), spread or 0)):
        return Entry("0")
    magnitude = int(f"{largest:.3e}".partition("e")[2]) if math.isfinite(largest) else 0
    exponent = 0 if -3 <= magnitude < 6 else magnitude
    places = 3 - magnitude + exponent

    def digits(value: float) -> str:
        return f"{round(value / 10.0**exponent, places):z,.{max(places, 0)}f}"

    return Entry(digits(mean), "" if spread is None else digits(spread), exponent)


def _lines(group: Record, columns: Sequence[str]) -> list[Line]:
    lines = []
    for place, row in enumerate(group["horizons"]):
        entries = [_entry(row, name) for name in columns]
        lines.append(Line("" if place else group["label"], f"{row['rounds']:,}", entries))
    if len(lines) > 1:
        lines.append(Line("", "slope", [_slope(group["slopes"], name) for name in columns]))
    return lines


def _entry(row: Record, name: str) -> Entry:
    mean, spread = row.get(name), row["spread"].get(name)
    if not (in_units := MEASURES[name].in_units) or mean is None:
        return estimate(mean, spread)
    digits, unit = in_units(mean).split()
    places = len(digits.partition(".")[2])
    deviation = round(spread * float(digits) / mean, places) if spread else 0
    starred = name == "loop_seconds" and row.get("side_by_side", False)
    return Entry(digits, f"{deviation:.{places}f}" if deviation else "", 0, unit, starred)


def _slope(slopes: Record, name: str) -> Entry:
    if not (slope := slopes.get(name)):
        return Entry("-" if name in slopes else "")
    spread = "" if slope["spread"] is None else f"{slope['spread']:.2f}"
    return Entry(f"{slope['mean']:.2f}", spread)


class Names:
    """Names that are as short as they can be while they keep these choices of options apart.

    If the algorithms are `labelled`, their names are a user's own words, which stay whole.
    """

    def __init__(self, choices: Iterable[Options], labelled: bool = False) -> None:
        choices = list(choices)
        self._options = {name for options in choices for name in options}
        self._short = {
            name: _shortened({str(one[name]) for one in choices if name in one}, name)
            for name in _PATHS
            if not (labelled and name == "algorithm")
        }

    def label(self, options: Options, without: Collection[str] = ()) -> str:
        """Return the algorithm and then the other options, as in "relay N=4 loss=0.1"."""
        names = sorted(options, key=lambda name: name != "algorithm")
        shown = (name for name in names if name not in without and options[name] is not None)
        return " ".join(self._word(name, options[name]) for name in shown)

    def value(self, name: str, value: Any) -> str:
        if isinstance(value, bool):
            return "on" if value else "off"
        if isinstance(value, float) and float(f"{value:.4g}") != value:
            return f"{value:.6g}"
        if value is None or isinstance(value, str):
            return "none" if value is None else self._short.get(name, {}).get(value, value)
        return as_typed(value)

    def option(self, name: str) -> str:
        """Return an option's name. `param.k` is `k`, unless another option is called that too."""
        key = name.split(".", 1)[-1]
        namesakes = [other for other in self._options if other.split(".", 1)[-1] == key]
        return name if len(namesakes) > 1 else key

    def _word(self, name: str, value: Any) -> str:
        if name == "directed":
            return "directed" if value else "undirected"
        if name in _SELF_EXPLAINING:
            return self.value(name, value)
        return f"{_SYMBOLS.get(name) or self.option(name)}={self.value(name, value)}"


def _shortened(paths: set[str], option: str) -> dict[str, str]:
    """Return the last few parts of each path: as few as keep them all apart."""
    classes = {path: path.rpartition(":")[2] for path in paths}
    if option in ("algorithm", "problem") and len(set(classes.values())) == len(paths):
        return classes
    for parts in itertools.count(1):
        short = {path: "/".join(path.split("/")[-parts:]) for path in paths}
        if len(set(short.values())) == len(paths):
            break
    return short
