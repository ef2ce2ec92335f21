"""Finite differences, which stand in for the derivatives that a user's problem leaves out."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from mpi_dopbc.arrays import Floats
from mpi_dopbc.problems.sets import ActionSet

_LEAST_SCALE = 1e-6  # of a coordinate's width


def differentiate(
    function: Callable[[Floats], Floats], x: Floats, columns: range, space: ActionSet, noise: float
) -> list[Floats]:
    """Return the function's derivative in each of these coordinates, from two values each.

    The function may be undefined beyond the set's bounds, so no step crosses one: near a bound the
    central difference gives way to a one-sided formula of the same order. A coordinate that the
    set fixes has the derivative 0.

    Args:
        function: Returns an array of a fixed shape.
        x: The point.
        columns: The coordinates.
        space: The set, whose widths scale the steps.
        noise: The relative rounding error of the function. Its cube root is the relative step
            that balances this error against that of the formula.
    """
    own = slice(columns.start, columns.stop)
    below, above = x[own] - space.lower[own], space.upper[own] - x[own]
    widths = space.upper[own] - space.lower[own]
    scales = np.clip(np.maximum(np.abs(x[own]), 1.0), _LEAST_SCALE * widths, widths)
    steps = (x[own] + np.where(above >= below, 1, -1) * noise ** (1 / 3) * scales) - x[own]
    central = np.minimum(below, above) >= np.abs(steps)
    here = functools.cache(lambda: function(x))

    def beside(column: int, step: float) -> Floats:
        moved = x.copy()
        moved[column] += step
        return function(moved)

    slopes = []
    for column, step, both_sides in zip(columns, steps.tolist(), central.tolist(), strict=True):
        if step and both_sides:
            slopes.append((beside(column, step) - beside(column, -step)) / (2 * step))
        elif step:
            near, far = beside(column, step) - here(), beside(column, 2 * step) - here()
            slopes.append((4 * near - far) / (2 * step))
        else:
            slopes.append(np.zeros_like(here()))
    return slopes
