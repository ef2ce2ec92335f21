"""Scales that fit their values, with ticks in plain text, which is much quicker than mathtext."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Literal

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from numpy.typing import ArrayLike

from mpi_dopbc.arrays import Floats

Say = Callable[[float], str]
Which = Literal["x", "y"]

_MINUS = str.maketrans("-", "\N{MINUS SIGN}")
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_WIDE = 20  # the ratio of sizes from which a linear scale hides the small ones
_WIDEST = 1e4  # the ratio that a scale through zero shows on each side


def number(value: float) -> str:
    if value == 0 or 1e-3 <= abs(value) <= 1e6:
        return f"{value:,.8g}".translate(_MINUS)
    mantissa, exponent = f"{value:e}".split("e")
    text = f"{float(mantissa):.7g}\N{MULTIPLICATION SIGN}10{str(int(exponent)).translate(_RAISED)}"
    return text.removeprefix("1\N{MULTIPLICATION SIGN}").translate(_MINUS)


def linear(axis: Axis, say: Say = number, *, whole: bool = False, ticks: int = 6) -> None:
    locator = ticker.MaxNLocator(ticks, steps=[1, 2, 5, 10], integer=whole, min_n_ticks=1)
    _mark(axis, locator, say)


def fitting(axes: Axes, which: Which, values: ArrayLike, say: Say = number) -> None:
    """Use a linear scale unless the values differ widely in size.

    Then use a log scale, which is linear around zero if a value is not positive.
    """
    axis, points = getattr(axes, f"{which}axis"), np.asarray(values, dtype=float)
    sizes = np.abs(points[np.isfinite(points) & (points != 0)])
    if not len(sizes) or sizes.max() < _WIDE * sizes.min():
        linear(axis, say, whole=not len(sizes))
    elif np.nanmin(points) > 0:
        logarithmic(axes, which, sizes, say)
    else:
        threshold = 10.0 ** math.floor(math.log10(max(sizes.min(), sizes.max() / _WIDEST)))
        getattr(axes, f"set_{which}scale")("symlog", linthresh=threshold)
        axis.set_label_text(f"{axis.get_label_text()}\nlog scale beyond ±{say(threshold)}")
        _mark(axis, ticker.SymmetricalLogLocator(linthresh=threshold, base=10), say)


def logarithmic(axes: Axes, which: Which, values: Floats, say: Say = number) -> None:
    axes.set(**{f"{which}scale": "log"})
    ratio = values.max() / values.min() if which == "y" else math.inf
    locator: ticker.Locator = ticker.LogLocator(subs=(1, 2, 5) if ratio < 100 else (1,), numticks=7)
    if ratio < 5:  # which may hold only one of those ticks
        locator = ticker.MaxNLocator(5, steps=[1, 2, 5, 10])
    _mark(getattr(axes, f"{which}axis"), locator, say)


def _mark(axis: Axis, locator: ticker.Locator, say: Say) -> None:
    axis.set_major_locator(locator)
    axis.set_major_formatter(partial(_tick_text, say))  # unlike a lambda, this can be pickled
    axis.set_minor_locator(ticker.NullLocator())
    axis.axes.autoscale_view()


def _tick_text(say: Say, value: float, _: int) -> str:
    return say(value)
