"""A run's curves over its rounds.

Where each rank's time went.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mpi_dopbc.arrays import Floats
from mpi_dopbc.results.measurements import PHASES
from mpi_dopbc.results.report.charts.canvas import (
    BLUE,
    COLUMN,
    GREEN,
    GREY,
    GUIDE,
    ORANGE,
    PAGE,
    PURPLE,
    VERMILION,
    fitting,
    legend_above,
    linear,
    panel,
)
from mpi_dopbc.results.report.reading import Record
from mpi_dopbc.wording import duration

Series = dict[str, Floats]

_COLOURS = (BLUE, VERMILION, ORANGE, GREEN)
_MOST_BARS = 32  # beyond this the ranks touch, as one band for each phase


def draw_rounds(series: Series, summary: Record, only: Collection[str] = ()) -> dict[str, Figure]:
    """Return by name the charts of the columns that this run has, or `only` of some of them."""
    charts: dict[str, Callable[[Series], Figure]] = {
        "regret": partial(_regret, "regret"),
        "dynamic_regret": partial(_regret, "dynamic_regret"),
        "violation": _violation,
        "consensus_error": _consensus_error,
        "dual": _dual,
    }
    if not summary["constraints"]:
        del charts["violation"]
    figures = {
        column: chart(series)
        for column, chart in charts.items()
        if column in (only or series) and np.isfinite(series.get(column, np.nan)).any()
    }
    if not only:  # they stand in pairs, and the cost takes what is left of the last row
        figures["cost"] = _cost(series, COLUMN if len(figures) % 2 else PAGE)
    for figure in figures.values():
        _shade_outages(figure.axes[0], summary.get("conditions", {}).get("outages", []))
    return figures


def _shade_outages(axes: Axes, outages: Sequence[Record]) -> None:
    for outage in outages:
        span = outage["first"] - 0.5, outage["last"] + 0.5
        # The edge keeps an outage of a few rounds in sight.
        axes.axvspan(*span, color=GREY, alpha=0.2, linewidth=0.5, zorder=1, gid="outage")


def _regret(column: str, series: Series) -> Figure:
    name = column.replace("_", " ")
    figure, axes = _over_rounds(f"{name} (units of f)", series[column])
    _curve(axes, series, column, color=BLUE, label=name)
    _root_guide(axes, series, column)
    legend_above(axes)
    return figure


def _violation(series: Series) -> Figure:
    figure, axes = _over_rounds("violation (units of g)", series["violation"])
    _curve(axes, series, "violation", color=VERMILION, linewidth=1.8, label="Σ [g]₊")
    _curve(axes, series, "net_violation", color=BLUE, linewidth=0.8, label="net, [Σ g]₊")
    _root_guide(axes, series, "violation")
    legend_above(axes)
    return figure


def _consensus_error(series: Series) -> Figure:
    figure, axes = _over_rounds("consensus error (units of x)", series["consensus_error"])
    if np.nansum(series["consensus_error"]):  # leave out round 1, in which all agents agree
        series = {name: column[1:] for name, column in series.items()}
    _curve(axes, series, "consensus_error", color=GREEN)
    fitting(axes, "y", series["consensus_error"])
    return figure


def _dual(series: Series) -> Figure:
    figure, axes = _over_rounds("dual (units of f / g)", series["dual"])
    _curve(axes, series, "dual", color=PURPLE)
    return figure


def _cost(series: Series, width: float) -> Figure:
    figure, axes = _over_rounds("cost a round (units of f)", series["cost"], width)
    _curve(axes, series, "cost", color=BLUE, linewidth=0.9, label="executed actions", zorder=3)
    if np.isfinite(series["hindsight_cost"]).any():
        _curve(axes, series, "hindsight_cost", color=ORANGE, label="best fixed action")
    fitting(axes, "y", np.r_[series["cost"], series["hindsight_cost"]])
    legend_above(axes)
    return figure


def _over_rounds(label: str, values: Floats, width: float = COLUMN) -> tuple[Figure, Axes]:
    figure, axes = panel(width, 2.3, xlabel="round t", ylabel=label, xmargin=0.01)
    linear(axes.xaxis, whole=True, ticks=round(1.2 * width))
    linear(axes.yaxis, whole=not np.nan_to_num(values).any())  # no ticks around a flat 0
    return figure, axes


def _curve(axes: Axes, series: Series, column: str, **style: Any) -> None:
    known = np.isfinite(series[column])
    marker = "o" if known.sum() <= 20 else ""
    axes.plot(series["round"][known], series[column][known], marker=marker, **style)


def _root_guide(axes: Axes, series: Series, column: str) -> None:
    """Draw the multiple of sqrt(t) that ends as high as the curve ever gets."""
    t, peak = series["round"], series[column].max()
    if peak > 0 and len(t) > 1:
        axes.plot(t, peak * np.sqrt(t / t[-1]), label="∝ √t", **GUIDE)


def draw_ranks(ranks: Sequence[Record]) -> Figure:
    height = 0.95 + 0.13 * min(len(ranks), _MOST_BARS)
    figure, axes = panel(PAGE, height, xlabel="mean time a round", ylabel="rank")
    edges, start = np.arange(len(ranks) + 1) - 0.5, np.zeros(len(ranks))
    for phase, colour in zip(PHASES, _COLOURS, strict=True):
        end = start + [rank[phase] for rank in ranks]
        if (end > start).any():
            axes.stairs(
                end,
                edges,
                baseline=start,
                orientation="horizontal",
                fill=True,
                color=colour,
                label=phase,
            )
        start = end
    if len(ranks) <= _MOST_BARS:
        axes.hlines(edges, 0, start.max(), color="white", linewidth=2)
    axes.set(xlim=(0, None), ylim=(edges[-1], edges[0]))
    axes.grid(False, axis="y")
    linear(axes.xaxis, duration, ticks=8)
    linear(axes.yaxis, whole=True, ticks=16)
    legend_above(axes)
    return figure
