"""What a link costs, as a convex function of its utilisation u: its load over its capacity."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpi_dopbc.arrays import Floats
from mpi_dopbc.problems.model import mean, moment_factor
from mpi_dopbc.problems.routing.paths import Paths

_NEARLY_EMPTY = 1e-9  # a power below 1 has an infinite curvature on an empty road


class LinkCost(ABC):
    """The cost of every link. The links are along the last axis of u."""

    @abstractmethod
    def value(self, u: Floats) -> Floats: ...

    @abstractmethod
    def slope(self, u: Floats) -> Floats: ...

    @abstractmethod
    def curvature(self, u: Floats) -> Floats: ...

    @abstractmethod
    def condense(self, history: Iterable[Floats]) -> Floats:
        """Return a few rows of volumes whose costs add up to the mean cost of the rounds."""

    @abstractmethod
    def expression(self, x: Any, paths: Paths, incidence: Any, volumes: Floats, unit: float) -> Any:
        """Return for CVXPY the cost of the shares x under condensed volumes, divided by `unit`.

        `incidence` is sparse, with a row a link and a column a path, and holds 1 / capacity.
        """


class Squares(LinkCost):
    """u^2, which spreads traffic evenly over a communication network."""

    def value(self, u: Floats) -> Floats:
        return u**2

    def slope(self, u: Floats) -> Floats:
        return 2 * u

    def curvature(self, u: Floats) -> Floats:
        return np.full_like(u, 2.0)

    def condense(self, history: Iterable[Floats]) -> Floats:
        return moment_factor(history)

    def expression(self, x: Any, paths: Paths, incidence: Any, volumes: Floats, unit: float) -> Any:
        import cvxpy as cp
        import scipy.sparse

        # The mean of a link's u^2 is |R y|^2, where y holds each demand's share on that link.
        factor, blocks = volumes / np.sqrt(unit), []
        for link in np.unique(paths.links):
            entries = slice(*incidence.indptr[link : link + 2])
            users, gains = incidence.indices[entries], incidence.data[entries]
            demands, position = np.unique(paths.demands[users], return_inverse=True)
            block = np.linalg.qr(factor[:, demands])[1][:, position] * gains
            rows, columns = np.nonzero(block)
            values = (block[rows, columns], (rows, users[columns]))
            blocks.append(scipy.sparse.csr_array(values, shape=(len(block), len(paths))))
        return cp.sum_squares(scipy.sparse.vstack(blocks) @ x)


@dataclass(frozen=True)
class Beckmann(LinkCost):
    """The integral, up to a road's flow, of what one more traveller would pay on it.

    A traveller pays `fixed` + `delay` u^`power`, divided by the capacity: the two amounts are those
    of a road's whole capacity of travellers. The least sum over the roads is Wardrop's equilibrium.
    """

    fixed: Floats
    delay: Floats
    power: Floats

    def value(self, u: Floats) -> Floats:
        return u * (self.fixed + self.delay * np.abs(u) ** self.power / (self.power + 1))

    def slope(self, u: Floats) -> Floats:
        return self.fixed + self.delay * np.abs(u) ** self.power

    def curvature(self, u: Floats) -> Floats:
        return self.delay * self.power * np.maximum(u, _NEARLY_EMPTY) ** (self.power - 1)

    def condense(self, history: Iterable[Floats]) -> Floats:
        return mean(history)[None]  # trips are the same in every round

    def expression(self, x: Any, paths: Paths, incidence: Any, volumes: Floats, unit: float) -> Any:
        import cvxpy as cp

        u = incidence @ cp.multiply(volumes[0, paths.demands], x)
        cost = self.fixed / unit @ u
        for power in np.unique(self.power[self.delay > 0]):
            links = np.flatnonzero((self.power == power) & (self.delay > 0))
            weights = self.delay[links] / ((power + 1) * unit)
            cost += cp.sum(cp.power(cp.multiply(weights ** (1 / (power + 1)), u[links]), power + 1))
        return cost
