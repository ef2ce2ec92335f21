"""Action sets with a budget on a sum: a box with a fixed total, and the l1 ball."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from mpi_dopbc.arrays import Floats
from mpi_dopbc.errors import InputError
from mpi_dopbc.problems.sets import Piece, Simplex, read_bounds, read_vector

_ROUNDING = 1e-13  # of a sum of bounds


class FixedSumBox(Piece):
    """`lower <= x <= upper` with `sum(x) = total`, such as the hourly charging of a car.

    Numbers as bounds are repeated `size` times. The attributes `lower` and `upper` hold the
    tightest bounds that the total allows, and `diameter` is an upper bound on the true one.
    """

    def __init__(self, lower: ArrayLike, upper: ArrayLike, total: float, size: int = 1) -> None:
        low, high = read_bounds("a FixedSumBox", lower, upper, size)
        least, most = low.sum(), high.sum()
        self.total = total = float(total)
        if not least - _ROUNDING * abs(low).sum() <= total <= most + _ROUNDING * abs(high).sum():
            reach = f"from {least:g} to {most:g}, the sums of its bounds"
            raise InputError(f"a FixedSumBox's total must be {reach}, not {total:g}")
        if total - least <= _ROUNDING * abs(low).sum():
            high = low
        elif most - total <= _ROUNDING * abs(high).sum():
            low = high
        else:
            high = np.minimum(high, low + (total - least))
            low = np.maximum(low, high - (high.sum() - total))
        self.freedom = max(int(np.count_nonzero(high > low)) - 1, 0)
        if not self.freedom:
            high = low
        self.lower, self.upper = low, high
        self.parameters = (low, high, np.array([total]))

        widths = high - low
        filled = (total - low.sum()) / widths.sum() if self.freedom else 0.0
        self.centre = low + filled * widths
        self.diameter = min(
            float(np.linalg.norm(widths)),
            *(2**0.5 * _longest(widths, share * widths.sum()) for share in (filled, 1 - filled)),
        )
        self.inradius = np.inf
        if self.freedom:
            nearest_bound = min(filled, 1 - filled) * widths[widths > 0].min()
            self.inradius = float(nearest_bound * (1 + 1 / self.freedom) ** 0.5)

    @staticmethod
    def projection(x: Floats, lower: Floats, upper: Floats, total: Floats) -> Floats:
        # Far from the set the level is known only roughly, and a second pass mends the sum.
        return _fill(_fill(x, lower, upper, total), lower, upper, total)

    @staticmethod
    def tangent(u: Floats, lower: Floats, upper: Floats, total: Floats) -> Floats:
        free = upper > lower
        count = np.maximum(free.sum(axis=-1, keepdims=True), 1)
        return free * (u - (u * free).sum(axis=-1, keepdims=True) / count)


def _fill(x: Floats, lower: Floats, upper: Floats, total: Floats) -> Floats:
    """Return x + level, clipped to the bounds, at the level that gives the total.

    The sum is piecewise linear in the level: its slope rises by 1 where an entry leaves its lower
    bound, and falls by 1 where one reaches its upper bound.
    """
    x = x - x.max(axis=-1, keepdims=True)  # or huge entries would round the bounds away
    kinks = np.concatenate([lower - x, upper - x], axis=-1)
    order = np.argsort(kinks, axis=-1, kind="stable")
    slopes = np.cumsum(np.where(order < x.shape[-1], 1, -1), axis=-1)[..., :-1]
    kinks = np.take_along_axis(kinks, order, axis=-1)
    sums = np.cumsum(slopes * np.diff(kinks, axis=-1), axis=-1)  # above the lower bounds' sum
    wanted = total - lower.sum(axis=-1, keepdims=True)
    segment = (sums[..., :-1] < wanted).sum(axis=-1, keepdims=True)
    end, reached, slope = (
        np.take_along_axis(values, segment, axis=-1) for values in (kinks[..., 1:], sums, slopes)
    )
    return np.minimum(np.maximum(x + (end - (reached - wanted) / slope), lower), upper)


def _longest(widths: Floats, total: float) -> float:
    """Return the largest norm of 0 <= y <= widths with this total: fill the widest first."""
    widths = np.sort(widths)[::-1]
    return float(np.linalg.norm(np.clip(total - (np.cumsum(widths) - widths), 0, widths)))


class L1Ball(Piece):
    """`sum(|x - centre|) <= radius`."""

    def __init__(self, centre: ArrayLike, radius: float) -> None:
        if not 0 < radius < np.inf:
            raise InputError(f"an L1Ball's radius must be above 0, not {radius}")
        self.centre, self.radius = read_vector("an L1Ball's centre", centre), float(radius)
        if not self.size:
            raise InputError("an L1Ball's centre must have at least one number")
        self.parameters = (self.centre, np.array([self.radius]))
        self.lower, self.upper = self.centre - radius, self.centre + radius
        self.diameter, self.freedom = 2 * self.radius, self.size
        self.inradius = self.radius / self.size**0.5

    @staticmethod
    def projection(x: Floats, centre: Floats, radius: Floats) -> Floats:
        offset = x - centre
        sizes = np.abs(offset)
        nearest = centre + np.sign(offset) * Simplex.projection(sizes, radius)
        return np.where(sizes.sum(axis=-1, keepdims=True) <= radius, x, nearest)

    @staticmethod
    def tangent(u: Floats, centre: Floats, radius: Floats) -> Floats:
        return u
