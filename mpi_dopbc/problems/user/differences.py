"""Finite differences, which stand in for the derivatives that a user's problem leaves out."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mpi_dopbc.arrays import Floats, Purpose, generator
from mpi_dopbc.problems.sets import ActionSet

_LEAST_SCALE = 1e-6  # of a coordinate's width
_SMOOTH = 1e-4  # the share of the steepest slope by which a slope may change within one step
# The steps that `subgradient` tries, and how far it moves the point, as shares of the usual step.
_ATTEMPTS = ((1.0, 0.0), (1e-3, 0.0), *[(1e-4, 1e-2)] * 6)


@dataclass(frozen=True)
class Differences:
    """Differentiates a function that returns a vector, from two more values for each coordinate.

    The function may be undefined beyond the set's bounds, so no step crosses one: near a bound the
    central difference gives way to a one-sided formula of the same order. A coordinate that the set
    fixes has the derivative 0. The methods return a row for each coordinate.
    """

    space: ActionSet
    columns: slice
    noise: float  # the function's relative rounding error

    def gradient(self, function: Callable[[Floats], Floats], x: Floats) -> Floats:
        return self._slopes(function, x, self._steps(x))[0]

    def subgradient(self, function: Callable[[Floats], Floats], x: Floats) -> Floats:
        """Return slopes whose plane lies below a convex function even at a kink.

        Differences that straddle a kink mix the slopes of its two sides, each coordinate in its
        own proportion. So where the slope changes within a step, this tries shorter steps, and then
        steps about a point just beside x. Float32 has too few digits for that.
        """
        if self.noise > 1e-10:
            return self.gradient(function, x)
        own, usual, tried = self.columns, self._steps(x), []
        for number, (share, shift) in enumerate(_ATTEMPTS):
            point = x.copy()
            if shift:
                way = generator(0, Purpose.TRIAL_POINTS, number).uniform(-1, 1, len(usual))
                moved = x[own] + shift * usual * way
                point[own] = np.clip(moved, self.space.lower[own], self.space.upper[own])
            slopes, bends, here = self._slopes(function, point, share * usual)
            steepest = (np.abs(slopes) * share * usual[:, None]).max(axis=0)
            rounding = 10 * self.noise * (np.abs(here) + np.abs(x[own]) @ np.abs(slopes))
            if not (bends > _SMOOTH * steepest + rounding).any():
                return slopes
            tried.append(slopes)
        return tried[0]

    def _steps(self, x: Floats) -> Floats:
        """Return the steps that balance the rounding error against that of the formula."""
        own = self.columns
        widths = self.space.upper[own] - self.space.lower[own]
        scales = np.clip(np.maximum(np.abs(x[own]), 1.0), _LEAST_SCALE * widths, widths)
        return self.noise ** (1 / 3) * scales

    def _slopes(
        self, function: Callable[[Floats], Floats], x: Floats, sizes: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """Return the slopes, the second differences over the same points, and the value at x."""
        own = self.columns
        below, above = x[own] - self.space.lower[own], self.space.upper[own] - x[own]
        steps = (x[own] + np.where(above >= below, sizes, -sizes)) - x[own]  # as they are rounded
        central = np.minimum(below, above) >= sizes
        here = function(x)
        rises = np.zeros((2, len(steps), len(here)))
        for row in np.flatnonzero(steps).tolist():
            for side, times in enumerate((1, -1 if central[row] else 2)):
                moved = x.copy()
                moved[own.start + row] += times * steps[row]
                rises[side, row] = function(moved) - here
        near, other = rises
        doubled = np.where(central[:, None], near - other, 4 * near - other)
        bends = np.where(central[:, None], near + other, other - 2 * near)
        return doubled / (2 * np.where(steps, steps, 1.0)[:, None]), np.abs(bends), here
