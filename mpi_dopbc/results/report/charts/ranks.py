"""Where each rank's time went."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from mpi_dopbc.results.measurements import PHASES
from mpi_dopbc.results.report.charts import scales
from mpi_dopbc.results.report.charts.canvas import (
    BLUE,
    GREEN,
    ORANGE,
    PAGE,
    VERMILION,
    legend_above,
    panel,
)
from mpi_dopbc.results.report.reading import Record
from mpi_dopbc.wording import duration

_COLOURS = (BLUE, VERMILION, ORANGE, GREEN)
_MOST_BARS = 32  # beyond this the ranks touch, as one band for each phase


def draw(ranks: Sequence[Record]) -> Figure:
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
    scales.linear(axes.xaxis, duration, ticks=8)
    scales.linear(axes.yaxis, whole=True, ticks=16)
    legend_above(axes)
    return figure
