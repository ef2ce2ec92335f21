"""The outcome at the end of the runs against the values of one swept option."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from mpi_dopbc.arrays import Floats
from mpi_dopbc.results.report.charts import scales
from mpi_dopbc.results.report.charts.canvas import printable
from mpi_dopbc.results.report.charts.key import Key
from mpi_dopbc.results.report.charts.panels import axis_label
from mpi_dopbc.results.report.curves import half_width
from mpi_dopbc.results.report.naming import Names
from mpi_dopbc.results.report.reading import Record

_MOST_TICKS = 6
_LEVEL_LETTERS = 36  # of all the names along the axis; more are slanted


def draw(
    axes: Axes, groups: Sequence[Record], key: Key, names: Names, option: str, measure: str
) -> None:
    """Draw a line for each choice of the other options, with 95% intervals as bars.

    An algorithm that does not take a swept `--set` key has one outcome, and so a level line.
    """
    if any(len(group["horizons"]) > 1 for group in groups):  # some may have failed at the longest
        longest = max(group["horizons"][-1]["rounds"] for group in groups)
        groups = [group for group in groups if group["horizons"][-1]["rounds"] == longest]
    lines = defaultdict(list)
    for group in groups:
        lines[key.line_of(group)].append(group)
    level = [
        line
        for line in lines.values()
        if "." in option and len(line) == 1 and line[0]["options"].get(option) is None
    ]
    swept = [line for line in lines.values() if line not in level]
    values = [group["options"].get(option) for line in swept for group in line]
    labels = list(dict.fromkeys(names.value(option, value) for value in values))
    numeric = all(type(value) in (int, float) for value in values)
    for place, line in enumerate(swept):
        own = [group["options"].get(option) for group in line]
        x, style = np.array(own), key.style(line[0])
        if not numeric:  # names have no order, so their points stand side by side and unjoined
            aside = 0.5 * ((place + 0.5) / len(swept) - 0.5)
            x = np.array([labels.index(names.value(option, value)) + aside for value in own])
            style["linestyle"] = ""
        order = np.argsort(x)
        mean, half = _outcomes(line, measure)[:, order]
        axes.plot(x[order], mean, **style)
        if half.any():
            bars = {"ecolor": style["color"], "elinewidth": 0.7, "capsize": 2, "capthick": 0.7}
            axes.errorbar(x[order], mean, half, fmt="none", **bars)
    for line in level:
        [mean], [half] = _outcomes(line, measure)
        if np.isfinite(mean):
            style = key.style(line[0]) | {"marker": ""}
            axes.axhline(mean, **style)
            axes.axhspan(mean - half, mean + half, color=style["color"], alpha=0.16, linewidth=0)
    name = names.option(option).replace("_", " ")
    axes.set(xlabel=printable(name, 40), ylabel=axis_label(measure), xmargin=0.08)
    scales.fitting(axes, "y", _outcomes(groups, measure)[0])
    if numeric and values:
        _numbers_along(axes, np.unique(values).astype(float))
    else:
        _names_along(axes, labels)


def _outcomes(groups: Sequence[Record], measure: str) -> Floats:
    """Return the means at the longest horizon, and below them the halves of their intervals."""
    outcomes = []
    for group in groups:
        last = group["horizons"][-1]
        spread = last["spread"].get(measure)
        half = half_width(spread, len(last["runs"])) if spread else 0.0
        outcomes.append((last.get(measure), half))
    return np.array(outcomes, dtype=float).T


def _numbers_along(axes: Axes, values: Floats) -> None:
    scales.fitting(axes, "x", values)
    if len(values) <= _MOST_TICKS:
        places = axes.xaxis.get_transform().transform(values)
        if np.diff(places).min(initial=np.inf) > np.ptp(places) / 8:
            axes.set_xticks(values, [scales.number(float(f"{value:.4g}")) for value in values])


def _names_along(axes: Axes, labels: Sequence[str]) -> None:
    shown = [printable(label, 20) for label in labels]
    crowded = len(shown) * max(map(len, shown), default=0) > _LEVEL_LETTERS
    slant: dict[str, Any] = {"rotation": 30, "ha": "right"} if crowded else {}
    axes.set_xticks(range(len(shown)), shown, **slant)
    axes.set_xlim(-0.5, max(len(shown), 1) - 0.5)
    axes.grid(False, axis="x")
