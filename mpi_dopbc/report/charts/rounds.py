"""A run's curves over its rounds."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mpi_dopbc.arrays import Floats
from mpi_dopbc.report.charts import scales
from mpi_dopbc.report.charts.canvas import (
    BLUE,
    COLUMN,
    GREEN,
    GUIDE,
    ORANGE,
    PAGE,
    PURPLE,
    VERMILION,
    legend_above,
    panel,
)
from mpi_dopbc.report.run import Run

Series = dict[str, Floats]


def draw(run: Run) -> dict[str, Figure]:
    """Return by name the charts of the columns that this run has."""
    charts = {
        "regret": _regret,
        "violation": _violation,
        "cost": _cost,
        "consensus_error": _consensus_error,
        "dual": _dual,
    }
    if not run.summary["constraints"]:
        del charts["violation"]
    return {
        column: chart(run.series)
        for column, chart in charts.items()
        if np.isfinite(run.series[column]).any()
    }


def _regret(series: Series) -> Figure:
    figure, axes = _over_rounds("regret (units of f)")
    _curve(axes, series, "regret", color=BLUE, label="regret")
    _root_guide(axes, series, "regret")
    legend_above(axes)
    return figure


def _violation(series: Series) -> Figure:
    figure, axes = _over_rounds("violation (units of g)")
    _curve(axes, series, "violation", color=VERMILION, label="Σ [g]₊")
    _curve(axes, series, "net_violation", color=BLUE, linewidth=0.9, label="net, [Σ g]₊")
    _root_guide(axes, series, "violation")
    legend_above(axes)
    return figure


def _cost(series: Series) -> Figure:
    figure, axes = _over_rounds("cost a round (units of f)", PAGE, 2.0)
    _curve(axes, series, "cost", color=BLUE, linewidth=1, label="executed actions", zorder=3)
    if np.isfinite(series["hindsight_cost"]).any():
        _curve(axes, series, "hindsight_cost", color=ORANGE, label="best fixed action")
    _log_if_wide(axes, np.r_[series["cost"], series["hindsight_cost"]])
    legend_above(axes)
    return figure


def _consensus_error(series: Series) -> Figure:
    figure, axes = _over_rounds("consensus error (units of x)")
    errors = series["consensus_error"]
    _curve(axes, series, "consensus_error", color=GREEN)
    _log_if_wide(axes, errors[1:])  # in round 1 all agents agree
    return figure


def _dual(series: Series) -> Figure:
    figure, axes = _over_rounds("dual (units of f / g)")
    _curve(axes, series, "dual", color=PURPLE)
    return figure


def _over_rounds(label: str, width: float = COLUMN, height: float = 2.4) -> tuple[Figure, Axes]:
    figure, axes = panel(width, height, xlabel="round t", ylabel=label, xmargin=0.01)
    scales.linear(axes.xaxis, whole=True, ticks=round(1.4 * width))
    scales.linear(axes.yaxis)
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


def _log_if_wide(axes: Axes, values: Floats) -> None:
    known = values[np.isfinite(values)]
    if len(known) and 0 < 20 * known.min() < known.max():
        scales.logarithmic(axes, "y", known)
