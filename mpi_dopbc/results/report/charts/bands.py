"""Regret and violation a round as a run goes on: the mean over the seeds, with a 95% band."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from mpi_dopbc.arrays import Floats
from mpi_dopbc.results.report.charts import scales
from mpi_dopbc.results.report.charts.canvas import GREY
from mpi_dopbc.results.report.charts.key import Key
from mpi_dopbc.results.report.curves import Curves, half_width
from mpi_dopbc.results.report.reading import Record
from mpi_dopbc.wording import duration, size

_ALONG = {
    "round": ("round t", scales.number),
    "bytes": ("bytes sent", size),
    "emulated_seconds": ("emulated time", duration),
}
_START = 0.02  # the share of the rounds that may run off the top, since they dwarf the others
_MARKS = 5  # on each curve


def is_drawn(seeds: Sequence[Curves], along: str, measure: str) -> bool:
    """Whether every seed has the measure, and moves along the axis, as a silent method does not."""
    return bool(seeds) and all(
        one[along][-1] > 0 and np.isfinite(one[measure][-1]) for one in seeds
    )


def draw(
    axes: Axes, lines: Sequence[tuple[Record, Sequence[Curves]]], key: Key, along: str, measure: str
) -> None:
    """Draw `measure` / t against `along`, for each group from the curves of its seeds."""
    starts, ends, means, edges = [], [], [], []
    for place, (group, seeds) in enumerate(lines):
        t, style = seeds[0]["round"], key.style(group)
        x = np.mean([one[along] for one in seeds], axis=0)
        values = np.array([one[measure] / t for one in seeds])
        mean, half = values.mean(axis=0), np.zeros(len(t))
        if len(seeds) > 1:
            half = half_width(values.std(axis=0, ddof=1), len(seeds))
            band = mean - half, mean + half
            axes.fill_between(x, *band, color=style["color"], alpha=0.16, linewidth=0)
        gap = max(1, len(t) // _MARKS)  # and each curve's marks begin elsewhere
        axes.plot(x, mean, markevery=(gap * (place + 1) // (len(lines) + 1), gap), **style)
        later = t >= _START * t[-1]
        starts.append(x[later & (x > 0)][0])
        ends.append(x[-1])
        means.append(mean[later])
        edges += [(mean - half)[later], (mean + half)[later]]
    label, say = _ALONG[along]
    axes.set(xlabel=label, ylabel=f"{measure.replace('_', ' ')} / t", xmargin=0.01)
    if max(ends) > 10 * min(ends):
        scales.logarithmic(axes, "x", np.array(ends), say)
        axes.set_xlim(min(starts) / 1.1, 1.1 * max(ends))
    else:
        scales.linear(axes.xaxis, say, whole=along == "round", ticks=5)
    _fit_height(axes, np.concatenate(means), np.concatenate(edges))


def _fit_height(axes: Axes, means: Floats, edges: Floats) -> None:
    """Use a log scale if the means are positive and far apart. A band may then run off below."""
    if means.min() > 0 and means.max() > 10 * means.min():
        low, high = max(edges.min(), means.min() / 2) / 1.15, 1.15 * edges.max()
        scales.logarithmic(axes, "y", np.array([low, high]))
        axes.set_ylim(low, high)
        return
    scales.linear(axes.yaxis, whole=not edges.any())
    if margin := 0.05 * np.ptp(edges):
        axes.set_ylim(edges.min() - margin, edges.max() + margin)
    if means.min() < 0 < edges.max():
        axes.axhline(0, color=GREY, linewidth=0.6, zorder=1.8)
