"""The nearest point of a polyhedron that gains faces as the search goes on.

This is the dual active-set method of Goldfarb and Idnani. It meets one broken inequality at a time,
at a cost of order n^2 each, and goes on from where it was when more are added. The bundle method
adds thousands, one after another, and a general solver would start afresh for each.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.linalg

from mpi_dopbc.arrays import Floats
from mpi_dopbc.problems.hindsight.constraints import InfeasibleError

_MET = 1e-12  # the distance by which an inequality may be broken
_DEPENDENT = 1e-11  # the sine of the angle below which a row lies in the span of others
_CONTRADICTION = 1e-10  # the distance by which inequalities must clash to prove anything


class Polyhedron:
    """The points p with `rows` p <= `limits`. Each row has length 1.

    Args:
        size: n, the length of p.
        check_time: Called at each step. It may raise an exception to end the work.
    """

    def __init__(self, size: int, check_time: Callable[[], None]) -> None:
        self.rows, self.limits = np.empty((0, size)), np.empty(0)
        self._check_time, self._most = check_time, 3 * size + 200
        self._active: list[int] = []  # the rows that hold with equality at `point`
        self._multipliers = np.empty(0)
        self._last_used, self._solves = np.empty(0), 0
        self.aim(np.zeros(size), np.eye(size))

    def add(self, rows: Floats, limits: Floats) -> None:
        """Add inequalities. When there are many, forget those that have long been slack."""
        lengths = np.linalg.norm(rows, axis=1)
        usable = np.isfinite(lengths) & np.isfinite(limits) & (lengths > 0)
        if len(self.limits) > self._most + len(self._active):
            kept = np.union1d(np.argsort(-self._last_used)[: self._most * 2 // 3], self._active)
            kept = kept.astype(np.intp)
            self._active = np.searchsorted(kept, self._active).tolist()
            self.rows, self.limits = self.rows[kept], self.limits[kept]
            self._last_used = self._last_used[kept]
        self.rows = np.vstack([self.rows, rows[usable] / lengths[usable, None]])
        self.limits = np.concatenate([self.limits, limits[usable] / lengths[usable]])
        self._last_used = np.append(self._last_used, [self._solves] * np.count_nonzero(usable))

    def aim(self, target: Floats, scaling: Floats) -> None:
        """Begin to seek the point `target` + `scaling` w with the least |w|.

        The rows that were active before are the first guess, less those that now pull outwards.
        """
        self._scaling, rows = scaling, self.rows[self._active]
        self._q, self._r = np.eye(len(target), order="F"), np.empty((len(target), 0))
        self.point = target.copy()
        if self._active:
            self._q, self._r = scipy.linalg.qr((rows @ scaling).T, check_finite=False)
        while self._active:
            self._check_time()
            count, excess = len(self._active), self.rows[self._active] @ target
            along = self._back_substitute(excess - self.limits[self._active], transposed=True)
            self._multipliers = self._back_substitute(along)
            if self._multipliers.min() >= 0:
                self.point -= scaling @ (self._q[:, :count] @ along)
                return
            self._drop(int(self._multipliers.argmin()))

    def settle(self) -> bool:
        """Move `point` to the nearest one that meets every row, and return whether it moved."""
        self._solves += 1
        waived: list[int] = []
        steps = 0
        while len(self.limits) and steps < 10 * self._most:  # rounding could make it cycle
            self._check_time()
            excess = self.rows @ self.point - self.limits
            excess[self._active + waived] = 0
            if not excess[worst := int(excess.argmax())] > _MET:
                break
            if self._meet(worst):
                steps += 1
            else:
                waived.append(worst)
        self._last_used[self._active] = self._solves
        return steps > 0

    def combination(self) -> tuple[Floats, float]:
        """Return the sum of the active inequalities, weighted by their multipliers."""
        weights = np.maximum(self._multipliers, 0)
        return weights @ self.rows[self._active], float(weights @ self.limits[self._active])

    def _meet(self, new: int) -> bool:
        """Make a broken row active, dropping others on the way. False if it is only rounding."""
        normal, multiplier = self.rows[new] @ self._scaling, 0.0
        while True:
            count, rotated = len(self._active), normal @ self._q
            free, falls = rotated[count:], self._back_substitute(rotated[:count])
            excess, room = self.rows[new] @ self.point - self.limits[new], free @ free
            independent = room > _DEPENDENT**2 * (normal @ normal)
            full_step = excess / room if independent else np.inf
            falling = np.flatnonzero(falls > _DEPENDENT * np.abs(falls).max(initial=0))
            ratios = self._multipliers[falling] / falls[falling]
            step = min(full_step, ratios.min(initial=np.inf))
            if step == np.inf:  # the row contradicts a combination of the active ones
                if excess > _CONTRADICTION * np.abs(falls).sum():
                    raise InfeasibleError
                return False
            if independent:
                self.point -= step * (self._scaling @ (self._q[:, count:] @ free))
            self._multipliers, multiplier = self._multipliers - step * falls, multiplier + step
            if step == full_step:
                break
            self._drop(int(falling[ratios.argmin()]))
        self._q, self._r = scipy.linalg.qr_insert(
            self._q, self._r, normal, count, "col", overwrite_qru=True, check_finite=False
        )
        self._active.append(new)
        self._multipliers = np.append(self._multipliers, multiplier)
        return True

    def _drop(self, place: int) -> None:
        self._q, self._r = scipy.linalg.qr_delete(
            self._q, self._r, place, 1, "col", overwrite_qr=True, check_finite=False
        )
        del self._active[place]
        self._multipliers = np.delete(self._multipliers, place)

    def _back_substitute(self, values: Floats, transposed: bool = False) -> Floats:
        if not len(values):
            return values
        triangle = self._r[: len(values)]
        return scipy.linalg.solve_triangular(triangle, values, int(transposed), check_finite=False)
