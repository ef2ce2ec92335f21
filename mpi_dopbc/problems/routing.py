"""`routing`: split each demand over its paths. The action is the share on each path."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpi_dopbc.arrays import Floats, Ints, matrix, ranges
from mpi_dopbc.problems.model import ConicModel, Oracle, Selection, mean, moment_factor
from mpi_dopbc.problems.sets import Product, Simplex


@dataclass(frozen=True)
class Demand:
    source: int
    paths: list[list[int]]  # link numbers; the shortest path is first


class Routing(ConicModel):
    """f_t is the sum of u^2 over links, and g_t is u - `limit`, for utilisations u.

    A record holds the volume of each demand. Demands are sorted by source.
    """

    def __init__(
        self, agents: int, demands: Sequence[Demand], capacity: Floats, limit: float | None
    ) -> None:
        simplices: list[list[Simplex]] = [[] for _ in range(agents)]
        for demand in demands:
            simplices[demand.source].append(Simplex(len(demand.paths)))
        start = np.concatenate([np.eye(1, len(demand.paths))[0] for demand in demands])
        constraints = 0 if limit is None else len(capacity)
        super().__init__([Product(*own) for own in simplices], constraints, start)
        self.capacity, self._limit = capacity, limit or 0.0
        self._demand_of = np.repeat(np.arange(len(demands)), [len(d.paths) for d in demands])
        paths = [path for demand in demands for path in demand.paths]
        self._hops: Ints = np.array([len(path) for path in paths])
        self._links: Ints = np.concatenate(paths)  # of all paths, one path after another
        self._paths: Ints = np.repeat(np.arange(len(paths)), self._hops)
        shape = (len(capacity), len(paths))
        self._incidence = matrix(1 / capacity[self._links], self._links, self._paths, shape)

    def link_cost(self, u: Floats) -> Floats:
        return u**2

    def link_slope(self, u: Floats) -> Floats:
        return 2 * u

    def utilisation(self, points: Floats, records: Floats) -> Floats:
        return (self._incidence @ (points * records[..., self._demand_of]).T).T

    def values(self, points: Floats, records: Floats) -> tuple[Floats, Floats]:
        u = self.utilisation(points, records)
        return self.link_cost(u).sum(axis=1), u[:, : self.constraints] - self._limit

    def oracle(self, selection: Selection) -> Oracle:
        m, hops = self.constraints, self._hops[selection.columns]
        firsts, starts = np.cumsum(hops) - hops, np.cumsum(self._hops) - self._hops
        entries = np.repeat(np.arange(len(hops)), hops)
        links = self._links[ranges(starts[selection.columns], hops)]
        rows, gains = selection.rows[entries], 1 / self.capacity[links]
        demands = self._demand_of[selection.columns]
        pattern: Floats = np.zeros((len(hops), m))
        if m:
            pattern[entries, links] = gains

        def linearise(points: Floats, record: Floats) -> tuple[Floats, Floats, Floats]:
            u, volumes = self.utilisation(points, record), record[demands]
            prices = np.add.reduceat(self.link_slope(u)[rows, links] * gains, firsts)
            return volumes * prices, u[:, :m] - self._limit, volumes[:, None] * pattern

        return linearise

    def mean_cost(self, x: Any, history: Iterable[Floats], unit: float) -> Any:
        import cvxpy as cp
        import scipy.sparse

        # The mean of a link's u^2 is |R y|^2, where y holds each demand's share on that link.
        factor, blocks = moment_factor(history) / np.sqrt(unit), []
        for link in np.unique(self._links):
            paths = self._paths[self._links == link]
            demands, position = np.unique(self._demand_of[paths], return_inverse=True)
            block = np.linalg.qr(factor[:, demands])[1][:, position] / self.capacity[link]
            rows, columns = np.nonzero(block)
            entries = (block[rows, columns], (rows, paths[columns]))
            blocks.append(scipy.sparse.csr_array(entries, shape=(len(block), self.dimension)))
        return cp.sum_squares(scipy.sparse.vstack(blocks) @ x)


class Beckmann(Routing):
    """f_t sums over links the integral of the travel time t0 (1 + b u^power) up to the flow."""

    def __init__(
        self,
        agents: int,
        demands: Sequence[Demand],
        capacity: Floats,
        limit: float | None,
        bpr: tuple[Floats, Floats, Floats],
    ) -> None:
        super().__init__(agents, demands, capacity, limit)
        free_flow_time, self._b, self._power = bpr
        self._base = free_flow_time * capacity

    def link_cost(self, u: Floats) -> Floats:
        return self._base * u * (1 + self._b * np.abs(u) ** self._power / (self._power + 1))

    def link_slope(self, u: Floats) -> Floats:
        return self._base * (1 + self._b * np.abs(u) ** self._power)

    def mean_cost(self, x: Any, history: Iterable[Floats], unit: float) -> Any:
        import cvxpy as cp

        volumes = mean(history)[self._demand_of]  # trips are the same in every round
        u = self._incidence @ cp.multiply(volumes, x)
        cost = self._base / unit @ u
        for power in np.unique(self._power[self._b * self._base > 0]):
            links = np.flatnonzero((self._power == power) & (self._b * self._base > 0))
            weights = self._base[links] * self._b[links] / ((power + 1) * unit)
            cost += cp.sum(cp.power(cp.multiply(weights ** (1 / (power + 1)), u[links]), power + 1))
        return cost
