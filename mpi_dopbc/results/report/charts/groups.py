"""The totals of a comparison's groups: growth in T, its slopes, and what the bytes bought."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from mpi_dopbc.arrays import Floats
from mpi_dopbc.results.report.charts import scales
from mpi_dopbc.results.report.charts.canvas import GUIDE, printable
from mpi_dopbc.results.report.charts.key import Key
from mpi_dopbc.results.report.charts.panels import axis_label
from mpi_dopbc.results.report.reading import Record
from mpi_dopbc.wording import size

_MOST_HORIZONS = 4  # that get a tick


def growth(axes: Axes, groups: Sequence[Record], key: Key, measure: str) -> None:
    horizons = np.unique(np.concatenate([_column(group, "rounds") for group in groups]))
    for group in groups:
        axes.plot(_column(group, "rounds"), _column(group, measure), **key.style(group))
    values = np.concatenate([_column(group, measure) for group in groups])
    values = values[np.isfinite(values)]
    axes.set(xlabel="horizon T (rounds)", ylabel=axis_label(measure))
    if len(values) and values.min() > 0:
        t = horizons[[0, -1]]
        axes.plot(t, _geometric_mean(values) * np.sqrt(t / _geometric_mean(t)), **GUIDE)
        scales.logarithmic(axes, "y", values)
    else:
        scales.fitting(axes, "y", values)
    scales.logarithmic(axes, "x", horizons)
    axes.set_xticks(horizons[:: math.ceil(len(horizons) / _MOST_HORIZONS)])


def slopes(axes: Axes, groups: Sequence[Record], key: Key, measure: str) -> None:
    for row, group in enumerate(groups):
        if slope := group["slopes"].get(measure):
            axes.errorbar(slope["mean"], row, xerr=slope["spread"], **key.style(group))
    axes.axvline(0.5, **GUIDE)
    axes.axvline(1, **GUIDE).set_linestyle(":")
    axes.update_datalim([(0, 0), (1, 0)])
    axes.set(xlabel=f"slope of {measure.replace('_', ' ')}", ylim=(len(groups) - 0.5, -0.5))
    scales.linear(axes.xaxis, ticks=4)
    labels = [printable(" ".join(key.line_of(group)).strip(), 32) for group in groups]
    is_first = (place := axes.get_subplotspec()) is None or place.is_first_col()
    axes.set_yticks(range(len(groups)), labels if is_first else [])


def against_bytes(axes: Axes, groups: Sequence[Record], key: Key, measure: str) -> None:
    traffic = [_column(group, "bytes")[-1] for group in groups]
    values = [_column(group, measure)[-1] for group in groups]
    for group, sent, value in zip(groups, traffic, values, strict=True):
        (point,) = axes.plot(sent, value, **key.style(group))
        point.set(markersize=6.5, markeredgewidth=1.2)
    axes.set(xlabel="bytes sent", ylabel=axis_label(measure), xmargin=0.1, ymargin=0.1)
    scales.fitting(axes, "x", traffic, size)
    scales.fitting(axes, "y", values)


def _column(group: Record, name: str) -> Floats:
    """Return a value for each horizon, with NaN for none."""
    return np.array([row.get(name) for row in group["horizons"]], dtype=float)


def _geometric_mean(values: Floats) -> float:
    return np.exp(np.log(values).mean())
