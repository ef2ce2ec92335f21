"""The nearest point of a polyhedron that gains faces as the search goes on.

This is the dual active-set method of Goldfarb and Idnani. It meets one broken inequality at a time,
at a cost of order n^2 each, and goes on from where it was when more are added. The bundle method
adds thousands, one after another, and a general solver would start afresh for each. It works in
the coordinates in which the metric is Euclidean, so its tolerances do not depend on any units.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.linalg

from mpi_dopbc.arrays import Floats, Ints

_MET = 1e-13  # the share of the distance to the target by which an inequality may be broken
_DEPENDENT = 1e-12  # the sine of the angle below which a row lies in the span of others
_BY_ROW = "rows", "limits", "errors", "_last_used", "_normals", "_room", "_lengths"

Inequalities = tuple[Floats, Floats, Floats]  # rows, limits, and the errors of the rows' entries


class Polyhedron:
    """The points p with `rows` p <= `limits`. After changing `limits`, call `aim`.

    Args:
        size: n, the length of p.
        spend: Is told roughly how many multiplications each step takes, and may end the work.
    """

    def __init__(self, size: int, spend: Callable[[float], None]) -> None:
        self.rows, self.errors, self.limits = np.empty((0, size)), np.empty((0, size)), np.empty(0)
        self._spend, self._pivot_work, self._most = spend, size**2 + 2e4, 4 * size + 200
        self._active: list[int] = []  # the rows that hold with equality at `point`
        self._last_used, self._solves = np.empty(0), 0
        self.aim(np.zeros(size), np.eye(size))

    @property
    def point(self) -> Floats:
        return self._target + self._scaling @ self._w

    def add(self, rows: Floats, limits: Floats, errors: Floats) -> None:
        """Add inequalities. When there are many, forget those that have long been slack."""
        usable = np.isfinite(rows).all(axis=1) & np.isfinite(limits) & rows.any(axis=1)
        if not usable.any():
            return
        kept: slice | Ints = slice(None)
        if len(self.limits) > self._most + len(self._active):
            recent = np.argsort(-self._last_used, kind="stable")[: self._most * 2 // 3]
            kept = np.union1d(recent, self._active).astype(np.intp)
            self._active = np.searchsorted(kept, self._active).tolist()
        rows, limits = rows[usable], limits[usable]
        new = rows, limits, errors[usable], [self._solves] * len(rows), *self._scaled(rows, limits)
        for name, part in zip(_BY_ROW, new, strict=True):
            setattr(self, name, np.concatenate([getattr(self, name)[kept], part]))

    def aim(self, target: Floats, scaling: Floats) -> None:
        """Begin to seek the point `target` + `scaling` w with the least |w|.

        The rows that were active before are the first guess, less those that now pull outwards.
        """
        self._spend(self._pivot_work * (1 + len(self.limits) / 50))
        self._target, self._scaling = target, scaling
        self._normals, self._room, self._lengths = self._scaled(self.rows, self.limits)
        self._q, self._r = np.eye(len(target), order="F"), np.empty((len(target), 0))
        self._w, self._multipliers = np.zeros(len(target)), np.empty(0)
        self.conflict: Inequalities | None = None  # rows and limits that no point meets
        if self._active:
            self._q, self._r = scipy.linalg.qr(self._normals[self._active].T, check_finite=False)
        while self._active:
            if (sines := np.abs(self._r.diagonal())).min() < _DEPENDENT:
                self._drop(int(sines.argmin()))
                continue
            along = self._back_substitute(-self._room[self._active], transposed=True)
            if (multipliers := self._back_substitute(along)).min() >= 0:
                self._w, self._multipliers = -self._q[:, : len(along)] @ along, multipliers
                return
            self._drop(int(multipliers.argmin()))

    def settle(self) -> bool:
        """Move `point` to the nearest one that meets every row, and return whether it moved."""
        self._solves += 1
        waived: list[int] = []
        steps, before = 0, self._w
        while len(self.limits) and steps < 3 * self._most:  # rounding could make it cycle
            excess = self._normals @ self._w - self._room
            excess[self._active + waived] = 0
            if not excess[worst := int(excess.argmax())] > _MET * np.linalg.norm(self._w):
                break
            if self._meet(worst):
                steps += 1
            else:
                waived.append(worst)
        self._last_used[self._active] = self._solves
        return bool(np.linalg.norm(self._w - before) > 10 * _MET * np.linalg.norm(before))

    def binding(self) -> Inequalities:
        """Return the active rows and their limits, each times its Lagrange multiplier."""
        return self._weighted(self._active, self._multipliers)

    def _weighted(self, chosen: list[int], multipliers: Floats) -> Inequalities:
        weights = np.maximum(multipliers, 0) / self._lengths[chosen]
        rows, errors = (weights[:, None] * part[chosen] for part in (self.rows, self.errors))
        return rows, weights * self.limits[chosen], errors

    def _scaled(self, rows: Floats, limits: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the inequalities in w, with rows of length 1, and the lengths divided out."""
        normals = rows @ self._scaling
        lengths = np.maximum(np.linalg.norm(normals, axis=1), 1e-300)
        return normals / lengths[:, None], (limits - rows @ self._target) / lengths, lengths

    def _meet(self, new: int) -> bool:
        """Make a broken row active, dropping others on the way. False if it contradicts them."""
        normal, multiplier = self._normals[new], 0.0
        while True:
            self._spend(self._pivot_work)
            count, rotated = len(self._active), normal @ self._q
            free, falls = rotated[count:], self._back_substitute(rotated[:count])
            independent = free @ free > _DEPENDENT**2
            excess = normal @ self._w - self._room[new]
            full_step = excess / (free @ free) if independent else np.inf
            falling = np.flatnonzero(falls > _DEPENDENT * np.abs(falls).max(initial=0))
            ratios = self._multipliers[falling] / falls[falling]
            step = min(full_step, ratios.min(initial=np.inf))
            if not step < np.inf:
                self.conflict = self._weighted([*self._active, new], np.append(-falls, 1))
                return False
            if independent:
                self._w = self._w - step * (self._q[:, count:] @ free)
            self._multipliers, multiplier = self._multipliers - step * falls, multiplier + step
            if step == full_step:
                break
            self._drop(place := int(falling[ratios.argmin()]))
            self._multipliers = np.delete(self._multipliers, place)
        self._q, self._r = scipy.linalg.qr_insert(
            self._q, self._r, normal.copy(), count, "col", overwrite_qru=True, check_finite=False
        )
        self._active.append(new)
        self._multipliers = np.append(self._multipliers, multiplier)
        return True

    def _drop(self, place: int) -> None:
        self._q, self._r = scipy.linalg.qr_delete(
            self._q, self._r, place, 1, "col", overwrite_qr=True, check_finite=False
        )
        del self._active[place]

    def _back_substitute(self, values: Floats, transposed: bool = False) -> Floats:
        if not len(values):
            return values
        triangle = self._r[: len(values)]
        return scipy.linalg.solve_triangular(triangle, values, int(transposed), check_finite=False)
