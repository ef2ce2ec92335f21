"""A scaling study's charts: time, speed-up, efficiency and shares against the number of ranks."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mpi_dopbc.arrays import Floats
from mpi_dopbc.results.report.charts import canvas
from mpi_dopbc.results.report.charts.canvas import COLUMN, GUIDE, legend_above, linear, panel
from mpi_dopbc.results.scaling import ENDS, Row, doubtful, row_shares
from mpi_dopbc.wording import duration

Series = Mapping[str, Sequence[Row]]  # by the kind of scaling

_HEIGHT = 2.4  # inches
_LINES = {"strong": (canvas.BLACK, "o"), "weak": (canvas.PURPLE, "s")}
_MOST_TICKS = 8


def draw(series: Series) -> dict[str, Figure]:
    if not series:
        return {}
    figures = {"round-time": _times(series)}
    trusted = {kind: [row for row in rows if row["trusted"]] for kind, rows in series.items()}
    if trusted := {kind: rows for kind, rows in trusted.items() if len(rows) > 1}:
        figures |= {"speed-up": _speed_ups(trusted), "efficiency": _efficiencies(trusted)}
    for kind, rows in series.items():
        if sound := [row for row in rows if not doubtful(row)]:
            figures[f"{kind}-shares"] = _shares(sound)
    return figures


def _times(series: Series) -> Figure:
    figure, axes = panel(COLUMN, _HEIGHT, ylabel="time a round")
    for kind, rows in series.items():
        ideal = [row["round_seconds"] * row["efficiency"] for row in rows]
        _line(axes, kind, rows, "round_seconds")
        axes.plot([row["ranks"] for row in rows], ideal, **GUIDE)
    axes.plot([], [], label="ideal", **GUIDE)
    canvas.logarithmic(axes, "y", duration)
    _over_ranks(axes, series)
    return figure


def _speed_ups(series: Series) -> Figure:
    figure, axes = panel(COLUMN, _HEIGHT, ylabel="speed-up")
    shown = []
    for kind, rows in series.items():
        ranks = np.array([row["ranks"] for row in rows])
        shown += [*_line(axes, kind, rows, "speed_up"), ranks / ranks[0]]
        axes.plot(ranks, ranks / ranks[0], **GUIDE)
    axes.plot([], [], label="ideal", **GUIDE)
    values = np.concatenate(shown)
    canvas.logarithmic(axes, "y")
    axes.set_ylim(bottom=2 ** np.floor(np.log2(values.min())) / 1.05)  # so as to show a tick below
    _over_ranks(axes, series)
    return figure


def _efficiencies(series: Series) -> Figure:
    figure, axes = panel(COLUMN, _HEIGHT, ylabel="efficiency")
    highest = max(_line(axes, kind, rows, "efficiency").max() for kind, rows in series.items())
    axes.axhline(1, label="ideal", **GUIDE)
    linear(axes.yaxis, "{:.0%}".format)
    axes.set_ylim(0, 1.08 * max(1, highest))
    _over_ranks(axes, series)
    return figure


def _shares(rows: Sequence[Row]) -> Figure:
    figure, axes = panel(COLUMN, _HEIGHT, xlabel="ranks", ylabel="share of a round")
    places, bottom = np.arange(len(rows)), np.zeros(len(rows))
    for name in row_shares(rows[0]):
        heights = [row_shares(row)[name] for row in rows]
        axes.bar(places, heights, 0.7, bottom, color=canvas.CAUSE_COLOURS[name], label=name)
        bottom = bottom + heights
    labels = [str(row["ranks"]) for row in rows]
    step = -(-len(rows) // _MOST_TICKS)
    axes.set_xticks(places[::step], labels[::step])
    axes.grid(False, axis="x")
    linear(axes.yaxis, "{:.0%}".format)
    axes.set_ylim(0, 1)
    figure.legend(loc="outside upper center", ncols=3, columnspacing=1)
    return figure


def _line(axes: Axes, kind: str, rows: Sequence[Row], column: str) -> Floats:
    """Draw a series with error bars, hollow where it is doubtful. Return the bars' ends."""
    colour, marker = _LINES[kind]
    ranks = np.array([row["ranks"] for row in rows])
    values, least, most = np.array([[row[column + end] for row in rows] for end in ENDS])
    hollow = np.array([doubtful(row) for row in rows])
    axes.vlines(ranks, least, most, color=colour, linewidth=0.8)
    axes.plot(np.tile(ranks, 2), np.r_[least, most], "_", color=colour)
    axes.plot(ranks, values, marker=marker, color=colour, label=kind)
    axes.plot(ranks[hollow], values[hollow], marker, color=colour, markerfacecolor="white")
    return np.array([least, most])


def _over_ranks(axes: Axes, series: Series) -> None:
    counts = sorted({row["ranks"] for rows in series.values() for row in rows})
    ticks = counts[-1:]
    for count in reversed(counts):  # as many as have room for their labels
        if ticks[-1] / count > (counts[-1] / counts[0]) ** (1 / (_MOST_TICKS + 3)):
            ticks.append(count)
    axes.set(xscale="log", xlabel="ranks")
    axes.set_xticks(ticks, list(map(str, ticks)))
    axes.xaxis.set_minor_locator(ticker.NullLocator())
    legend_above(axes)
