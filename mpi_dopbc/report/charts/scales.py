"""Scales that fit their values, with ticks in plain text, which is much quicker than mathtext."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Literal

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from numpy.typing import ArrayLike

Say = Callable[[float], str]

_MINUS = str.maketrans("-", "\N{MINUS SIGN}")
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_DECADES = 3  # the most that a scale through zero shows on each side


def number(value: float) -> str:
    if value == 0 or 1e-3 <= abs(value) <= 1e6:
        return f"{value:,.8g}".translate(_MINUS)
    mantissa, exponent = f"{value:e}".split("e")
    text = f"{float(mantissa):.7g}\N{MULTIPLICATION SIGN}10{str(int(exponent)).translate(_RAISED)}"
    return text.removeprefix("1\N{MULTIPLICATION SIGN}").translate(_MINUS)


def linear(axis: Axis, say: Say = number, *, whole: bool = False, ticks: int = 5) -> None:
    locator = ticker.MaxNLocator(ticks, steps=[1, 2, 2.5, 5, 10], integer=whole, min_n_ticks=1)
    _mark(axis, locator, say)


def logarithmic(axes: Axes, which: Literal["x", "y"], values: ArrayLike, say: Say = number) -> None:
    """Use a log scale, or where a value is not positive, one that is linear around zero."""
    axis, set_scale = (
        (axes.xaxis, axes.set_xscale) if which == "x" else (axes.yaxis, axes.set_yscale)
    )
    points = np.asarray(values, dtype=float)
    points = points[np.isfinite(points)]
    sizes = np.abs(points[points != 0])
    if not len(sizes):
        linear(axis, say, whole=True)
    elif points.min() > 0:
        set_scale("log")
        narrow = sizes.max() < (30 if which == "x" else 100) * sizes.min()
        subs = (1, 2, 5) if narrow else (1,)
        _mark(axis, ticker.LogLocator(subs=subs, numticks=7), say)
    else:
        threshold = 10.0 ** math.floor(math.log10(max(sizes.min(), sizes.max() / 10**_DECADES)))
        set_scale("symlog", linthresh=threshold)
        _mark(axis, ticker.SymmetricalLogLocator(linthresh=threshold, base=10), say)


def _mark(axis: Axis, locator: ticker.Locator, say: Say) -> None:
    axis.set_major_locator(locator)
    axis.set_major_formatter(lambda value, _: say(value))
    axis.set_minor_locator(ticker.NullLocator())
