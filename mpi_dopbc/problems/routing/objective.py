"""The mean cost of a fixed routing, with a penalty in place of the limit on utilisation."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from mpi_dopbc.arrays import Floats
from mpi_dopbc.problems.model import History
from mpi_dopbc.problems.routing.costs import LinkCost
from mpi_dopbc.problems.routing.paths import Paths

_STIFFNESS = 5.0  # a link that is over its limit by a fifth costs as much again as a typical trip
# The stiffness doubles, up to so many times, when an overload that is not slight fails to halve.
_MOST_DOUBLINGS, _SLIGHT = 10, 1e-6


class Objective:
    """A convex function of u, which has a row for each row of `volumes` and a column a link.

    The first rows stand for all the rounds, and bear the links' cost. Each further row is a *peak*:
    a round in which some link was found over its limit. Peaks bear the penalty of the augmented
    Lagrangian method, which is never positive within the limit. So whatever the peaks and their
    multipliers are, the least value is a lower bound on the cost of any routing within the limit.

    Attributes:
        costed: How many rows bear the links' cost.
        steady: Whether the demands are the same in every round.
    """

    def __init__(
        self, cost: LinkCost, capacity: Floats, limit: float | None, history: History
    ) -> None:
        self.capacity, self._cost, self.limit, self._history = capacity, cost, limit, history
        first = next(history())[:1]
        self.steady = all((records == first).all() for records in history())
        if self.steady:
            self._history = lambda: iter([first])
        self.volumes = first if self.steady else cost.condense(history())
        self.costed = len(self.volumes)
        self._multipliers, self._stiffness = np.empty((0, len(capacity))), np.ones(len(capacity))
        self._overload, self._doublings = np.inf, 0

    def incidence(self, paths: Paths) -> Any:
        """Return the utilisation that a unit of traffic adds, a row a path and a column a link."""
        import scipy.sparse

        entries = (
            1 / self.capacity[paths.links],
            paths.links.copy(),  # SciPy may sort them in place
            np.r_[paths.starts, len(paths.links)],
        )
        return scipy.sparse.csr_array(entries, shape=(len(paths), len(self.capacity)))

    def cost(self, u: Floats) -> float:
        return float(self._cost.value(u[: self.costed]).sum())

    def penalty(self, u: Floats) -> float:
        return float(((self.tolls(u) ** 2 - self._multipliers**2) / self._stiffness).sum() / 2)

    def slope(self, u: Floats) -> Floats:
        return np.vstack([self._cost.slope(u[: self.costed]), self.tolls(u)])

    def curvature(self, u: Floats) -> Floats:
        pressed = self.tolls(u) > 0
        return np.vstack([self._cost.curvature(u[: self.costed]), self._stiffness * pressed])

    def enforce_limit(self, utilisation: Callable[[Floats], Floats]) -> float:
        """Update the multipliers and add new peaks, for the routing that has this utilisation.

        Return the share of the limit by which the worst link exceeds it in its worst round.
        """
        if not self.limit:  # there is none; or it is 0, which no penalty can meet
            return 0.0
        u = utilisation(self.volumes)
        self._multipliers = self.tolls(u)
        highest, records = np.full(len(self.capacity), float(self.limit)), {}
        for batch in self._history():
            loads = utilisation(batch)
            for link in np.flatnonzero(loads.max(axis=0) > highest):
                highest[link], records[link] = loads[:, link].max(), batch[loads[:, link].argmax()]
        if records and not len(self._multipliers):
            trip = (self.slope(u) * u).sum() / np.linalg.norm(self.volumes, axis=0).sum()
            self._stiffness = _STIFFNESS * (trip or 1.0) * self.capacity / self.limit
        for record in records.values():
            if not (self.volumes[self.costed :] == record).all(axis=1).any():
                self.volumes = np.vstack([self.volumes, record])
                self._multipliers = np.vstack([self._multipliers, np.zeros(len(self.capacity))])
        overload = float(highest.max() / self.limit - 1)
        if overload > max(self._overload / 2, _SLIGHT) and self._doublings < _MOST_DOUBLINGS:
            self._stiffness, self._doublings = 2 * self._stiffness, self._doublings + 1
        self._overload = overload
        return overload

    def tolls(self, u: Floats) -> Floats:
        """Return the penalty's slope in each peak."""
        excess = u[self.costed :] - (self.limit or 0.0)
        return np.maximum(self._multipliers + self._stiffness * excess, 0)
