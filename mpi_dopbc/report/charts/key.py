"""How a comparison's groups are told apart: colour by algorithm, and marker by other options."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from mpi_dopbc.report.charts.canvas import GUIDE, INK, PALETTE, printable
from mpi_dopbc.report.reading import Record

_MARKERS = "os^DvPX<>*ph"
_HOLLOW = {"markersize": 6.5, "markeredgewidth": 1.2, "fillstyle": "none"}  # none hides another
_ROW_LETTERS = 125  # that fit across the page
_MARK_LETTERS = 8  # that the line and the gap before an entry are worth


class Key:
    """Where only algorithms differ, or only other options, both colour and marker show it."""

    def __init__(self, groups: Sequence[Record]) -> None:
        self._algorithms = list(dict.fromkeys(_split(group)[0] for group in groups))
        self._variants = list(dict.fromkeys(_split(group)[1] for group in groups))
        if min(len(self._algorithms), len(self._variants)) == 1:
            self._entries = {group["label"]: self.style(group) for group in groups}
        else:
            self._entries = {name: {"color": _colour(i)} for i, name in enumerate(self._algorithms)}
            for i, name in enumerate(self._variants):
                self._entries[name or "plain"] = {
                    "color": INK,
                    "marker": _marker(i),
                    "linestyle": "",
                }
        self._labels = [printable(label, 40) for label in self._entries]
        self._columns = _ROW_LETTERS // (max(map(len, self._labels)) + _MARK_LETTERS)
        self.height = 0.15 * math.ceil((len(self._labels) + 1) / self._columns)  # inches

    def style(self, group: Record) -> dict[str, Any]:
        algorithm, variant = _split(group)
        i, j = self._algorithms.index(algorithm), self._variants.index(variant)
        return {
            "color": _colour(i if len(self._algorithms) > 1 else j),
            "marker": _marker(j if len(self._variants) > 1 else i),
            "linewidth": 1.1,
        }

    def hollow(self, group: Record) -> dict[str, Any]:
        return self.style(group) | _HOLLOW

    def add_to(self, figure: Figure, guide: str | None = None) -> None:
        styles, labels = [style | _HOLLOW for style in self._entries.values()], self._labels
        if guide:
            styles, labels = [*styles, GUIDE], [*labels, guide]
        handles = [Line2D([], [], **style) for style in styles]
        figure.legend(handles, labels, loc="outside upper center", ncols=self._columns)


def _split(group: Record) -> tuple[str, str]:
    """Return a group's algorithm, and the rest of its label."""
    algorithm = group["options"]["algorithm"]
    return algorithm, group["label"].removeprefix(algorithm).strip()


def _colour(index: int) -> str:
    return PALETTE[index % len(PALETTE)]


def _marker(index: int) -> str:
    return _MARKERS[index % len(_MARKERS)]
