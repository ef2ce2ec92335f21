"""A run's figures: a curve for each measure, and where each rank's time went."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mpi_dopbc.results.measures import (
    ROUND_MEASURES,
    Accumulation,
    RoundMeasure,
    own_names,
    round_measures,
)
from mpi_dopbc.results.overhead import PHASES
from mpi_dopbc.results.report.charts import canvas
from mpi_dopbc.results.report.charts.canvas import BLUE, COLUMN, GREEN, ORANGE, PAGE, VERMILION
from mpi_dopbc.results.report.reading import Curves
from mpi_dopbc.results.report.table import Record
from mpi_dopbc.wording import duration

_BY_UNIT = {"f": BLUE, "g": VERMILION, "x": GREEN}
_COLOURS = (BLUE, VERMILION, ORANGE, GREEN)
_MOST_BARS = 32  # beyond this the ranks touch, as one band for each phase


def draw_rounds(series: Curves, summary: Record, only: Collection[str] = ()) -> dict[str, Figure]:
    """Return by name the charts of the columns that this run has, or `only` of some of them."""
    drawn = [
        measure
        for name, measure in round_measures(own_names(summary)).items()
        if name in (only or series) and _has(series, name)
        if measure.applies_to(summary) and measure.caption
    ]
    drawn.sort(key=lambda measure: measure.name == "cost")
    figures = {measure.name: _chart(measure, series, COLUMN) for measure in drawn[:-1]}
    for measure in drawn[-1:]:  # they stand in pairs, and the last takes what is left of its row
        figures[measure.name] = _chart(
            measure, series, COLUMN if only or len(figures) % 2 else PAGE
        )
    for figure in figures.values():
        _shade_outages(figure.axes[0], summary.get("conditions", {}).get("outages", []))
    return figures


def _shade_outages(axes: Axes, outages: Sequence[Record]) -> None:
    for outage in outages:
        span = outage["first"] - 0.5, outage["last"] + 0.5
        # The edge keeps an outage of a few rounds in sight.
        axes.axvspan(*span, color=canvas.GREY, alpha=0.2, linewidth=0.5, zorder=1, gid="outage")


def _has(series: Curves, name: str) -> bool:
    return bool(np.isfinite(series.get(name, np.nan)).any())


def _chart(measure: RoundMeasure, series: Curves, width: float) -> Figure:
    """Draw a measure's column, and those of the measures that are drawn with it."""
    name, colour = measure.name, _BY_UNIT.get(measure.unit, canvas.PURPLE)
    per_round = " a round" if measure.accumulation is Accumulation.SUM else ""
    label = measure.axis_label(per_round)
    figure, axes = canvas.panel(width, 2.3, xlabel="round t", ylabel=label, xmargin=0.01)
    canvas.linear(axes.xaxis, whole=True, ticks=round(1.2 * width))
    is_flat = not np.nan_to_num(series[name]).any()
    canvas.linear(axes.yaxis, whole=is_flat)  # no ticks around a flat 0
    if not measure.is_running and series[name][0] == 0 < np.nansum(series[name]):
        series = {key: column[1:] for key, column in series.items()}  # for a logarithmic scale

    others = [
        one for one in ROUND_MEASURES.values() if one.drawn_with == name and _has(series, one.name)
    ]
    style = {"linewidth": 1.8 if measure.is_running else 0.9} if others else {}
    _curve(
        axes, series, name, color=colour, label=measure.formula or measure.label, zorder=3, **style
    )
    for other in others:
        beside = ORANGE if colour == BLUE else BLUE
        _curve(axes, series, other.name, color=beside, label=other.formula or other.label)
    if measure.is_running:
        _root_guide(axes, series, name)
    else:
        canvas.fitting(axes, "y", np.concatenate([series[one.name] for one in (measure, *others)]))
    if measure.is_running or others:
        canvas.legend_above(axes)
    return figure


def _curve(axes: Axes, series: Curves, column: str, **style: Any) -> None:
    known = np.isfinite(series[column])
    marker = "o" if known.sum() <= 20 else ""
    axes.plot(series["round"][known], series[column][known], marker=marker, **style)


def _root_guide(axes: Axes, series: Curves, column: str) -> None:
    """Draw the multiple of sqrt(t) that ends as high as the curve ever gets."""
    t, peak = series["round"], series[column].max()
    if peak > 0 and len(t) > 1:
        axes.plot(t, peak * np.sqrt(t / t[-1]), label="∝ √t", **canvas.GUIDE)


def draw_causes(shares: Mapping[str, float]) -> Figure:
    figure, axes = canvas.panel(PAGE, 1.6, xlabel="share of the time")
    causes = list(shares)
    bars = axes.barh(
        causes, list(shares.values()), 0.7, color=[canvas.CAUSE_COLOURS[c] for c in causes]
    )
    axes.bar_label(bars, [f"{share:.0%}" for share in shares.values()], padding=3)
    axes.set(xlim=(0, 1.05), ylim=(len(causes) - 0.5, -0.5))
    axes.grid(False, axis="y")
    canvas.linear(axes.xaxis, "{:.0%}".format)
    return figure


def draw_ranks(ranks: Sequence[Record]) -> Figure:
    height = 0.95 + 0.13 * min(len(ranks), _MOST_BARS)
    figure, axes = canvas.panel(PAGE, height, xlabel="mean time a round", ylabel="rank")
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
    canvas.linear(axes.xaxis, duration, ticks=8)
    canvas.linear(axes.yaxis, whole=True, ticks=16)
    canvas.legend_above(axes)
    return figure
