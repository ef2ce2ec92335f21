"""A comparison's groups: growth in T, its slopes, and what the bytes bought."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from mpi_dopbc.arrays import Floats
from mpi_dopbc.report.charts import scales
from mpi_dopbc.report.charts.canvas import GUIDE, PAGE, printable
from mpi_dopbc.report.charts.key import Key
from mpi_dopbc.report.comparison import Comparison
from mpi_dopbc.report.reading import Record
from mpi_dopbc.wording import size

MOST_DRAWN = 48
_LABELS = {
    "regret": "regret (units of f)",
    "violation": "violation (units of g)",
    "net_violation": "net violation (units of g)",
    "cost": "cost (units of f)",
}


def draw(comparison: Comparison) -> dict[str, Figure]:
    groups = comparison.groups[:MOST_DRAWN]
    key, figures = Key(groups), {}
    measures = list(filter(comparison.shows, comparison.measures))
    if measures and any(len(group["horizons"]) > 1 for group in groups):
        figures["growth"] = _growth(groups, measures, key)
    if fitted := [name for name in measures if any(group["slopes"][name] for group in groups)]:
        figures["slopes"] = _slopes(groups, fitted, key)
    bought = ["regret" if "regret" in measures else "cost"]
    bought += ["violation"] if "violation" in measures else []
    figures["bytes"] = _against_bytes(groups, bought, key)
    return figures


def _growth(groups: Sequence[Record], measures: Sequence[str], key: Key) -> Figure:
    figure, panels = _row(len(measures), 2.4 + key.height)
    horizons = np.unique(np.concatenate([_column(group, "rounds") for group in groups]))
    for axes, measure in zip(panels, measures, strict=True):
        for group in groups:
            axes.plot(_column(group, "rounds"), _column(group, measure), **key.hollow(group))
        values = np.concatenate([_column(group, measure) for group in groups])
        values = values[np.isfinite(values)]
        if len(values) and values.min() > 0:
            t = horizons[[0, -1]]
            axes.plot(t, _geometric_mean(values) * np.sqrt(t / _geometric_mean(t)), **GUIDE)
            scales.logarithmic(axes, "y", values)
        else:
            scales.fitting(axes, "y", values)
        scales.logarithmic(axes, "x", horizons)
        ticks = horizons[:: math.ceil(len(horizons) * len(measures) / 12)]
        axes.set(xlabel="horizon T (rounds)", xticks=ticks, ylabel=_LABELS[measure])
    key.add_to(figure, guide="∝ √T")
    return figure


def _slopes(groups: Sequence[Record], measures: Sequence[str], key: Key) -> Figure:
    figure, panels = _row(len(measures), 0.7 + 0.16 * len(groups))
    for axes, measure in zip(panels, measures, strict=True):
        for row, group in enumerate(groups):
            if slope := group["slopes"][measure]:
                axes.errorbar(slope["mean"], row, xerr=slope["spread"], **key.style(group))
        axes.axvline(0.5, **GUIDE)
        axes.axvline(1, **GUIDE | {"linestyle": ":"})
        axes.update_datalim([(0, 0), (1, 0)])
        axes.set(xlabel=f"slope of {measure.replace('_', ' ')}", ylim=(len(groups) - 0.5, -0.5))
        axes.set_yticks(range(len(groups)), [])
        scales.linear(axes.xaxis, ticks=4)
    panels[0].set_yticks(range(len(groups)), [printable(group["label"], 40) for group in groups])
    return figure


def _against_bytes(groups: Sequence[Record], measures: Sequence[str], key: Key) -> Figure:
    figure, panels = _row(len(measures), 2.5 + key.height)
    traffic = [_column(group, "bytes")[-1] for group in groups]
    for axes, measure in zip(panels, measures, strict=True):
        values = [_column(group, measure)[-1] for group in groups]
        for place, group in enumerate(groups):
            axes.plot(traffic[place], values[place], **key.hollow(group))
        axes.set(
            xlabel="traffic between neighbours", ylabel=_LABELS[measure], xmargin=0.1, ymargin=0.1
        )
        scales.fitting(axes, "x", traffic, size)
        scales.fitting(axes, "y", values)
    key.add_to(figure)
    return figure


def _row(count: int, height: float) -> tuple[Figure, list[Axes]]:
    figure = Figure((PAGE, height), layout=ConstrainedLayoutEngine(wspace=0.06))
    return figure, [figure.add_subplot(1, count, 1 + place) for place in range(count)]


def _column(group: Record, name: str) -> Floats:
    """Return a value for each horizon, with NaN for none."""
    return np.array([row[name] for row in group["horizons"]], dtype=float)


def _geometric_mean(values: Floats) -> float:
    return np.exp(np.log(values).mean())
