"""Finite differences, which stand in for the derivatives that a user's problem leaves out."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mpi_dopbc.arrays import Flags, Floats, Purpose, generator
from mpi_dopbc.problems.model import Planes, Selection
from mpi_dopbc.problems.sets import ActionSet

Function = Callable[[Floats], Floats]

_LEAST_SCALE = 1e-6  # of a coordinate's width
_MOST_ATTEMPTS = 8
# The steps to try beside a kink, in units of the shortest. Long ones give more digits.
_BESIDE_A_KINK = (1000, 30, 1, 1, 1, 1)


class _Attempt(NamedTuple):
    """One set of differences, and what it shows about its steps."""

    planes: Planes
    doubts: Floats  # the error of each plane over a distance of about the size of x
    steps: Floats
    better_steps: Floats  # if the function is smooth
    kink_steps: Floats  # the shortest that leave a slope about seven digits
    curvatures: Floats  # which do not depend on the steps if the function is smooth
    bent: Flags  # whether a second difference is well above rounding
    straight: Flags  # whether it is lost in rounding
    too_long: bool  # whether a step changes a function by more than its size
    too_short: bool  # whether a step could be far longer, and so give more digits
    touches: bool  # whether the planes pass through the function at x


class Differences:
    """Differentiates a function that returns a vector, from two more values for each coordinate.

    The function may be undefined beyond the set's bounds, so no step crosses one: near a bound the
    central difference gives way to a one-sided formula of the same order. A coordinate that the set
    fixes has the derivative 0. Slopes have a row for each coordinate.

    Args:
        space: The set in which x lies.
        rounding: The function's relative rounding error.
    """

    def __init__(self, space: ActionSet, rounding: float) -> None:
        self._space, self._rounding = space, rounding
        self._next_steps: Floats | None = None  # with which `tangent` begins

    @cached_property
    def _longest(self) -> Floats:
        box = self._space.bounded()
        return max(1e-3, self._rounding ** (1 / 3)) * (box.upper - box.lower)

    @cached_property
    def _rng(self) -> np.random.Generator:
        return generator(0, Purpose.TRIAL_POINTS)

    def gradient(self, function: Function, x: Floats, columns: range) -> Floats:
        """Return the slopes in these coordinates, by steps that suit a smooth function."""
        own = slice(columns.start, columns.stop)
        return self._slopes(function, x, own, self._smooth_steps(x[own], own))[0]

    def gradients(self, function: Function, entries: Floats, selection: Selection) -> Floats:
        """Return the same for the selected entries of many points, which all move in one call.

        `function` takes those entries, and returns a row of values for each point.
        """
        rows, columns = selection.rows, selection.columns
        steps, central = self._steps(entries, columns, self._smooth_steps(entries, columns))
        here = function(entries)
        rises = np.zeros((2, len(steps), here.shape[1]))
        places = np.arange(len(rows)) - np.searchsorted(rows, rows)  # within each point
        for place in np.unique(places[steps != 0]).tolist():
            some = np.flatnonzero((places == place) & (steps != 0))
            for side, times in enumerate(np.where(central[some], [[1], [-1]], [[1], [2]])):
                moved = entries.astype(float)
                moved[some] += times * steps[some]
                rises[side, some] = function(moved)[rows[some]] - here[rows[some]]
        return _quotients(rises, steps, central)[0]

    def _smooth_steps(self, x: Floats, columns: Any) -> Floats:
        widths = self._space.upper[columns] - self._space.lower[columns]
        least = np.where(widths < np.inf, _LEAST_SCALE * widths, 0)
        scales = np.clip(np.maximum(np.abs(x), 1.0), least, widths)
        return self._rounding ** (1 / 3) * scales

    def _steps(self, x: Floats, columns: Any, sizes: Floats) -> tuple[Floats, Flags]:
        """Return steps away from the nearer bounds, and whether there is room on both sides."""
        below, above = x - self._space.lower[columns], self._space.upper[columns] - x
        steps = (x + np.where(above >= below, sizes, -sizes)) - x  # as they are rounded
        return steps, np.minimum(below, above) >= sizes

    @np.errstate(all="ignore")  # a slope or a second difference of 0 is usual
    def tangent(self, function: Function, x: Floats) -> Planes:
        """Return tangent planes with bounds on their errors, which hold even at a kink.

        Every subgradient of a convex function lies between the backward and the forward difference,
        so the second difference bounds the error of a slope. Each step is shortened until that is
        down to rounding. At a kink this fails, so the planes are taken at a point just beside it.
        """
        values = function(x)
        steps = self._longest if self._next_steps is None else self._next_steps
        tried = [last := self._try(function, x, values, x, steps)]
        if last.too_short:  # the steps that suited the previous point do not suit this one
            tried.append(last := self._try(function, x, values, x, self._longest))
        at_kink: Any = np.zeros(len(x), bool)
        while (last.too_long or last.bent.any()) and len(tried) < _MOST_ATTEMPTS:
            before, changed = last, last.too_long | last.bent.any(axis=1)
            steps = np.where(changed, last.better_steps, last.steps)
            tried.append(last := self._try(function, x, values, x, steps))
            # At a kink the second difference falls more slowly than the step's square, or vanishes.
            sharper = last.bent & (last.curvatures > 10 * before.curvatures)
            at_kink = (sharper | before.bent & last.straight).any(axis=1) & (not before.too_long)
            if at_kink.any():
                break
        self._next_steps = np.where(at_kink, self._longest, last.better_steps)
        if at_kink.any():
            shortest = np.fmin(last.kink_steps, tried[-2].kink_steps)
            longest = np.where(at_kink, self._longest, last.steps)
            for factor in _BESIDE_A_KINK:
                steps = np.fmin(factor * shortest, longest)
                beside = x + 30 * steps * self._rng.normal(size=len(x))
                beside = np.clip(beside, self._space.lower, self._space.upper)
                tried.append(last := self._try(function, x, values, beside, steps))
                if not last.bent.any() and (factor == 1 or last.touches):
                    break
        best = np.argmin([attempt.doubts for attempt in tried], axis=0).tolist()
        parts = [[part[..., k] for part in tried[i].planes] for k, i in enumerate(best)]
        return Planes(*(np.stack(part, axis=-1) for part in zip(*parts, strict=True)))

    def _try(
        self, function: Function, x: Floats, values: Floats, point: Floats, steps: Floats
    ) -> _Attempt:
        """Take differences about a point, and judge them as tangent planes at x."""
        widths = self._space.upper - self._space.lower
        steps = np.fmin(np.maximum(steps, 16 * self._rounding * np.abs(point)), self._longest)
        slopes, bends, here = self._slopes(function, point, slice(0, len(x)), steps)
        lengths = np.where(steps > 0, steps, np.inf)[:, None]
        steepness = np.abs(slopes) + bends / lengths
        terms = (np.abs(point) + 1e-6 * np.minimum(widths, 1)) @ steepness
        size, rises = 2 * np.abs(here) + terms, steps[:, None] * steepness
        noise = self._rounding * (size + rises)
        errors = (bends + noise) / lengths
        drops = values - here - (x - point) @ slopes + np.abs(x - point) @ errors
        drops += (bends + noise).sum(axis=0)  # as a kink within a one-sided step is not bracketed
        reaches = np.fmin(terms / steepness, widths[:, None])
        # A smooth function's second difference goes with the square of the step.
        growth = np.fmin(np.sqrt(8 * noise / np.maximum(bends - noise, 0)), 100)
        better = np.fmax(np.fmin(lengths * growth, size / steepness / 100), 1e-8 * lengths)
        coarse = (bends < 2 * noise) & (errors > 1e-6 * steepness) & (steepness > 0)
        return _Attempt(
            Planes(values, slopes, drops, errors),
            doubts=np.nan_to_num((errors * reaches).sum(axis=0) + np.abs(drops), nan=np.inf),
            steps=steps,
            better_steps=better.min(axis=1),
            kink_steps=np.fmin.reduce(np.sqrt(noise * terms) / steepness / 10, axis=1),
            curvatures=bends / lengths**2,
            bent=~(bends <= 30 * noise),
            straight=bends < 2 * noise,
            too_long=not (rises <= size).all(),
            too_short=bool((coarse.any(axis=1) & (100 * steps < self._longest)).any()),
            touches=bool((drops <= 1e-8 * terms).all()),
        )

    def _slopes(
        self, function: Function, x: Floats, own: slice, sizes: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """Return the slopes, the second differences over the same points, and the value at x."""
        steps, central = self._steps(x[own], own, sizes)
        here = function(x)
        rises = np.zeros((2, len(steps), len(here)))
        for row in np.flatnonzero(steps).tolist():
            for side, times in enumerate((1, -1 if central[row] else 2)):
                moved = x.copy()
                moved[own.start + row] += times * steps[row]
                rises[side, row] = function(moved) - here
        return *_quotients(rises, steps, central), here


def _quotients(rises: Floats, steps: Floats, central: Flags) -> tuple[Floats, Floats]:
    """Return slopes and second differences from the rises over one step, and over -1 or 2."""
    near, other = rises
    doubled = np.where(central[:, None], near - other, 4 * near - other)
    bends = np.where(central[:, None], near + other, other - 2 * near)
    return doubled / (2 * np.where(steps, steps, 1.0)[:, None]), np.abs(bends)
