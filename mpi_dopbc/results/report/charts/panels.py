"""A comparison's chart: its panels, and the key that tells its groups apart."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from mpi_dopbc.results.report.charts.canvas import (
    COLUMN,
    GUIDE,
    INK,
    PAGE,
    PALETTE,
    PaperFigure,
    printable,
)
from mpi_dopbc.results.report.reading import Record
from mpi_dopbc.results.report.table import Names

_MARKERS = "os^DvPX<>*ph"
_DASHES = ("-", (0, (4, 1.5)), (0, (1, 1.2)), (0, (5, 1.3, 1, 1.3)))
_HOLLOW = {"markersize": 4.5, "markeredgewidth": 0.9, "fillstyle": "none"}  # none hides another
_LETTERS_AN_INCH = 17
_MARK_LETTERS = 9  # that the line and the gap before an entry are worth

Panel = Callable[[Axes], None]


class Key:
    """Where only algorithms differ, or only other options, both colour and line show it.

    Args:
        groups: Those of `compare.json`.
        names: Their names.
        without: The options that the chart shows in another way, such as along an axis.
    """

    def __init__(self, groups: Sequence[Record], names: Names, without: Collection[str]) -> None:
        self._names, self._without = names, {"algorithm", *without}
        pairs = list(dict.fromkeys(map(self.line_of, groups)))
        algorithms = list(dict.fromkeys(algorithm for algorithm, _ in pairs))
        variants = list(dict.fromkeys(variant for _, variant in pairs))
        is_crossed = len(pairs) > len(algorithms) + len(variants)  # so a legend by parts is shorter
        self._styles: dict[tuple[str, str], dict[str, Any]] = {}
        for i, algorithm in enumerate(algorithms):
            own = [variant for one, variant in pairs if one == algorithm]
            for j, variant in enumerate(own):
                if is_crossed:
                    line = _line(variants.index(variant), variants.index(variant))
                else:  # a marker for each, so that they differ in black and white too
                    line = _line(len(self._styles), j if len(pairs) > len(algorithms) else i)
                colour = _colour(i if len(algorithms) > 1 else j)
                self._styles[algorithm, variant] = {"color": colour} | line
        if is_crossed:
            self._entries = {name: {"color": _colour(i)} for i, name in enumerate(algorithms)}
            for i, name in enumerate(variants):
                self._entries[name or "plain"] = {"color": INK} | _line(i, i)
        else:
            self._entries = {" ".join(pair).strip(): one for pair, one in self._styles.items()}

    def line_of(self, group: Record) -> tuple[str, str]:
        """Return a group's algorithm, and the rest of its label."""
        options = group["options"]
        algorithm = self._names.value("algorithm", options["algorithm"])
        return algorithm, self._names.label(options, self._without)

    def style(self, group: Record) -> dict[str, Any]:
        """Return the arguments of `plot` for a group. Its label lets a user redo the legend."""
        pair = self.line_of(group)
        return self._styles[pair] | {"label": printable(" ".join(pair).strip(), 80)}

    def add_to(self, figure: Figure, guide: str | None = None) -> None:
        """Put the legend above the panels, and make the figure taller by as much."""
        entries = self._entries | ({guide: GUIDE} if guide else {})
        labels, width = [printable(label, 44) for label in entries], figure.get_figwidth()
        lengths = [len(label) + _MARK_LETTERS for label in labels]
        for rows in range(1, len(labels) + 1):
            columns = [max(lengths[first : first + rows]) for first in range(0, len(labels), rows)]
            if sum(columns) <= _LETTERS_AN_INCH * width and not _uneven(len(labels), rows):
                break
        handles = [Line2D([], [], **style) for style in entries.values()]
        figure.legend(
            handles, labels, loc="outside upper center", ncols=len(columns), handlelength=2.8
        )
        figure.set_figheight(figure.get_figheight() + 0.1 + 0.15 * rows)


def _uneven(entries: int, rows: int) -> bool:
    """Whether Matplotlib, which evens out a legend's columns, would need fewer rows than these."""
    return math.ceil(entries / math.ceil(entries / rows)) != rows


def _colour(index: int) -> str:
    return PALETTE[index % len(PALETTE)]


def _line(marker: int, dashes: int) -> dict[str, Any]:
    shape = {
        "marker": _MARKERS[marker % len(_MARKERS)],
        "linestyle": _DASHES[dashes % len(_DASHES)],
    }
    return shape | {"linewidth": 1.1} | _HOLLOW


@dataclass(frozen=True)
class Chart:
    """Several panels, which a paper sets side by side and a narrow page one below another."""

    rows: Sequence[tuple[str, Sequence[Panel]]]  # each with its title, which may be empty
    key: Key | None
    height: float = 2.2  # inches, of a row
    guide: str | None = None  # the label of the dashed guide, if there is one

    def whole(self) -> Figure:
        """Return one figure with all the panels."""
        return self._figure(self.rows)

    def pieces(self) -> list[Figure]:
        """Return a figure for each panel, one column wide."""
        return [self._figure([(title, [panel])]) for title, row in self.rows for panel in row]

    def _figure(self, rows: Sequence[tuple[str, Sequence[Panel]]]) -> Figure:
        across = max(len(row) for _, row in rows)
        figure = PaperFigure((PAGE if across > 1 else COLUMN, self.height * len(rows)))
        grid = figure.add_gridspec(len(rows), across, wspace=0.05)
        for down, (title, row) in enumerate(rows):
            for place, panel in enumerate(row):
                axes = figure.add_subplot(grid[down, place])
                panel(axes)
                if title:
                    axes.set_title(printable(title, 40), size=8)
        if self.key:
            self.key.add_to(figure, self.guide)
        return figure
