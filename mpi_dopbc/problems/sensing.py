"""`sensing`: cameras at the junctions of a road graph share out their attention."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from mpi_dopbc.arrays import Floats, Ints, Purpose, generator, matrix, waves
from mpi_dopbc.errors import InputError
from mpi_dopbc.network.topology import Topology
from mpi_dopbc.problems.instance import Instance, ProblemInputs, SeededStream, Stream, TableStream
from mpi_dopbc.problems.model import ConicModel, Oracle, Selection, mean
from mpi_dopbc.problems.routing import search
from mpi_dopbc.problems.series.demand_tables import Demands
from mpi_dopbc.problems.series.demands import read_demands
from mpi_dopbc.problems.sets import Simplex
from mpi_dopbc.validators import bounded

_DAY = 96  # rounds of a quarter of an hour


class Sensing(ConicModel):
    """f_t is the traffic missed, the sum over roads of v_t exp(-`gain` a); g_t = sum a - `budget`.

    A camera divides one unit among the roads that meet at its junction and resting, which is its
    last coordinate; a road's attention a is the sum over its two cameras. A record holds v_t.
    """

    def __init__(self, views: list[list[int]], roads: int, gain: float, budget: float) -> None:
        self._road_of: Ints = np.concatenate([[*view, roads] for view in views])
        self._watching = (self._road_of < roads).astype(float)
        super().__init__([Simplex(len(view) + 1) for view in views], 1, 1 - self._watching)
        self._gain, self._budget = gain, budget
        columns = np.flatnonzero(self._watching)
        shape = (roads, self.dimension)
        self._cover = matrix(np.ones(len(columns)), self._road_of[columns], columns, shape)

    def _missed(self, points: Floats, records: Floats) -> tuple[Floats, Floats]:
        attention = (self._cover @ points.T).T
        excess = attention.sum(axis=1, keepdims=True) - self._budget
        return records * np.exp(-self._gain * attention), excess

    def values(self, points: Floats, records: Floats) -> tuple[Floats, Floats]:
        missed, excess = self._missed(points, records)
        return missed.sum(axis=1), excess

    def oracle(self, selection: Selection) -> Oracle:
        watching = self._watching[selection.columns]
        roads = np.where(watching, self._road_of[selection.columns], 0)

        def linearise(points: Floats, record: Floats) -> tuple[Floats, Floats, Floats]:
            missed, excess = self._missed(points, record)
            return -self._gain * watching * missed[selection.rows, roads], excess, watching[:, None]

        return linearise

    def mean_cost(self, x: Any, history: Iterable[Floats], unit: float) -> Any:
        import cvxpy as cp

        return mean(history) / unit @ cp.exp(-self._gain * (self._cover @ x))


def build(inputs: ProblemInputs, *, gain: float = 2.0, budget: float = 0.5) -> Instance:
    gain, budget = bounded("gain", gain, 0, 100), bounded("budget", budget, 0, 1)
    topology = inputs.topology(None)
    roads = sorted(tuple(sorted(edge)) for edge in topology.graph.edges)
    if not roads:
        raise InputError("sensing needs a topology with at least one link")
    views: list[list[int]] = [[] for _ in range(topology.size)]
    for number, ends in enumerate(roads):
        for camera in ends:
            views[camera].append(number)
    model = Sensing(views, len(roads), gain, budget * topology.size)
    if inputs.data is not None:
        notes: list[str] = []
        demands = read_demands(inputs.data, topology, inputs.columns, notes)
        return Instance(model, _traffic_on_roads(demands, topology, roads, notes), topology, notes)
    note = "traffic: seeded, with a daily cycle on each road"
    return Instance(model, _seeded_traffic(len(roads), inputs.seed), topology, [note])


def _traffic_on_roads(
    demands: Demands, topology: Topology, roads: list[tuple[int, ...]], notes: list[str]
) -> Stream:
    """Return the traffic on each road.

    If a road joins every pair with traffic, the volumes are counts on those roads. Otherwise they
    are trips, and each adds to all the roads of its shortest path.
    """
    numbers = {ends: number for number, ends in enumerate(roads)}
    used = np.flatnonzero(demands.volumes.any(axis=0))
    pairs, volumes = [demands.pairs[column] for column in used], demands.volumes[:, used]
    routes = [[pair] for pair in pairs]
    if not all(topology.graph.has_edge(*pair) for pair in pairs):
        notes.append("traffic: the demands, each on its shortest path")
        links = search.merged_links(topology)
        weights = search.link_weights(topology, links, notes)
        paths = search.shortest_paths(search.SearchGraph(topology, links, pairs), weights, 1)
        routes = [[links[i][:2] for i in path] for path in np.split(paths.links, paths.starts[1:])]
    traffic = np.zeros((len(volumes), len(roads)))
    for route, column in zip(routes, volumes.T, strict=True):
        for ends in route:
            traffic[:, numbers[tuple(sorted(ends))]] += column
    return TableStream(traffic)


def _seeded_traffic(roads: int, seed: int) -> Stream:
    rng = generator(seed, Purpose.STRUCTURE)
    typical, phases = rng.lognormal(0, 0.8, roads), rng.uniform(0, 0.4, roads)

    def draw(rng: np.random.Generator, rounds: Ints) -> Floats:
        cycle = 1 + 0.5 * waves(rounds, _DAY, phases)
        return typical * cycle * rng.uniform(0.8, 1.2, cycle.shape)

    return SeededStream(seed, draw)
