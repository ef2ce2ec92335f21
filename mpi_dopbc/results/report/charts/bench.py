"""The charts of `bench`: a ping-pong's latency and bandwidth against the size of its message."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from mpi_dopbc.results.bench import SCOPES, WAYS, Record
from mpi_dopbc.results.report.charts import canvas
from mpi_dopbc.wording import duration, size

Series = Mapping[str, Sequence[Record]]  # by scope

_HEIGHT = 2.6  # inches
_COLOURS = {"same-host": canvas.BLUE, "cross-host": canvas.VERMILION}
_STYLES = {"bare": "x--", "channel": "o-"}


def draw(series: Series) -> dict[str, Figure]:
    if not series:
        return {}
    return {"latency": _chart(series, as_rate=False), "bandwidth": _chart(series, as_rate=True)}


def _chart(series: Series, as_rate: bool) -> Figure:
    label = "bandwidth" if as_rate else "time one way"
    figure, axes = canvas.panel(canvas.COLUMN, _HEIGHT, xlabel="message", ylabel=label)
    for scope, rows in series.items():
        sizes, colour = np.array([row["message_bytes"] for row in rows]), _COLOURS[scope]
        for way, name in WAYS.items():
            ends = np.array([[row[f"{way}_seconds{end}"] for row in rows] for end in ("", "_max")])
            best, worst = sizes / ends if as_rate else ends
            axes.plot(sizes, best, _STYLES[way], color=colour, label=f"{name}, {SCOPES[scope]}")
            axes.vlines(sizes, best, worst, color=colour, linewidth=0.8)
    canvas.logarithmic(axes, "x", size)
    canvas.logarithmic(axes, "y", _a_second if as_rate else duration)
    figure.legend(loc="outside upper center", ncols=2, fontsize=6, columnspacing=1)
    return figure


def _a_second(count: float) -> str:
    return f"{size(count)}/s"
