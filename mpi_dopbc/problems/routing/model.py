"""`routing`: split each demand over its paths. The action is the share on each path."""

from __future__ import annotations

import functools
from collections.abc import Iterable
from typing import Any

import numpy as np

from mpi_dopbc.arrays import Floats, Ints, matrix
from mpi_dopbc.problems.model import ConicModel, Hindsight, History, Oracle, Selection
from mpi_dopbc.problems.routing.assignment import Assignment, best_split
from mpi_dopbc.problems.routing.costs import LinkCost, Objective
from mpi_dopbc.problems.routing.paths import Paths
from mpi_dopbc.problems.sets import Product, Simplex

# Clarabel needs only seconds up to so many links in all the paths together, and so many entries in
# its matrices, which have those links once for each independent pattern in the demands.
_CONIC_HOPS, _CONIC_ENTRIES = 50_000, 250_000


class Routing(ConicModel):
    """f_t is the sum of the links' costs, and g_t is u - `limit`, for the links' utilisations u.

    A record holds the volume of each demand. Demands are sorted by their `sources`, and each starts
    on its first path. Without a limit there are no constraints.
    """

    def __init__(
        self,
        agents: int,
        sources: Ints,
        paths: Paths,
        capacity: Floats,
        cost: LinkCost,
        limit: float | None,
    ) -> None:
        simplices: list[list[Simplex]] = [[] for _ in range(agents)]
        simplex = functools.cache(Simplex)  # thousands of demands share a few sizes
        for source, size in zip(sources, np.bincount(paths.demands).tolist(), strict=True):
            simplices[source].append(simplex(size))
        start = np.zeros(len(paths))
        start[paths.firsts] = 1
        constraints = 0 if limit is None else len(capacity)
        super().__init__([Product(*own) for own in simplices], constraints, start)
        self.paths, self.capacity, self._cost, self._limit = paths, capacity, cost, limit or 0.0
        users = np.repeat(np.arange(len(paths)), paths.hops)
        shape = (len(capacity), len(paths))
        self._incidence = matrix(1 / capacity[paths.links], paths.links, users, shape)

    def utilisation(self, points: Floats, records: Floats) -> Floats:
        return (self._incidence @ (points * records[..., self.paths.demands]).T).T

    def values(self, points: Floats, records: Floats) -> tuple[Floats, Floats]:
        u = self.utilisation(points, records)
        return self._cost.value(u).sum(axis=1), u[:, : self.constraints] - self._limit

    def oracle(self, selection: Selection) -> Oracle:
        m, own = self.constraints, self.paths.take(selection.columns)
        entries = np.repeat(np.arange(len(own)), own.hops)
        gains = 1 / self.capacity[own.links]
        pattern: Floats = np.zeros((len(own), m))
        if m:
            pattern[entries, own.links] = gains
        # Without constraints, only agents with a demand need a gradient, and a city has few.
        needed: Any = slice(None)
        rows = selection.rows
        if not m:
            needed, rows = np.unique(rows, return_inverse=True)
        rows, no_constraints = rows[entries], np.empty((selection.points, 0))

        def linearise(points: Floats, record: Floats) -> tuple[Floats, Floats, Floats]:
            u, volumes = self.utilisation(points[needed], record), record[own.demands]
            prices = np.add.reduceat(self._cost.slope(u)[rows, own.links] * gains, own.starts)
            g = u - self._limit if m else no_constraints
            return volumes * prices, g, volumes[:, None] * pattern

        return linearise

    def mean_cost(self, x: Any, history: Iterable[Floats], unit: float) -> Any:
        import scipy.sparse

        incidence = scipy.sparse.csr_array(self._incidence)
        return self._cost.expression(x, self.paths, incidence, self._cost.condense(history), unit)

    def objective(self, history: History) -> Objective:
        return Objective(self._cost, self.capacity, self._limit, history)

    def own_optimum(self, history: History) -> Hindsight | None:
        """Solve a large problem in the paths' shares, which is far quicker than Clarabel."""
        objective, hops = self.objective(history), len(self.paths.links)
        is_small = hops <= _CONIC_HOPS and hops * objective.costed <= _CONIC_ENTRIES
        if is_small or (self.constraints and not self._limit):
            return None
        return best_split(Assignment(objective, self.paths, self.start))
