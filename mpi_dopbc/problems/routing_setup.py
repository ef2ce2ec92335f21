"""From a topology and its demands to a routing problem: capacities and the stream."""

from __future__ import annotations

from collections.abc import Sequence

import networkx as nx
import numpy as np

from mpi_dopbc.arrays import Floats, Ints, Purpose, generator
from mpi_dopbc.errors import InputError
from mpi_dopbc.network.topology import Topology
from mpi_dopbc.problems.paths import find_paths
from mpi_dopbc.problems.request import Instance, Request, bounded, bounded_count, check_memory
from mpi_dopbc.problems.routing import Beckmann, Routing
from mpi_dopbc.problems.streams import SeededStream, Stream, TableStream, waves
from mpi_dopbc.problems.traces import Pair, as_one_row, read_demands

_GRAVITY_PAIRS = 2000  # beyond this many, the gravity model keeps a seeded sample of the pairs
_DAY = 288  # rounds of five minutes
_HEADROOM = 2.0


def build(request: Request, *, paths: int = 3, max_utilisation: float | None = None) -> Instance:
    paths = bounded_count("paths", paths, 1, 1000)
    limit = None if max_utilisation is None else bounded("max_utilisation", max_utilisation, 0)
    topology = request.topology(None)
    if topology.size < 2:
        raise InputError("routing needs a topology of at least 2 nodes")
    arcs = [attributes for *_, attributes in topology.arcs.edges(data=True)]
    notes: list[str] = []

    volumes, road_trips = None, False
    if request.data is not None:
        pairs, volumes, road_trips = read_demands(request.data, topology, request.columns, notes)
    elif topology.demands:
        pairs, volumes = as_one_row(topology.demands)
        notes.append("demands: the topology's own, the same in every round")
    else:
        pairs = _gravity_pairs(topology, request.seed)
        notes.append(f"demands: a seeded gravity model on {len(pairs)} pairs, with a daily cycle")

    check_memory(1, len(pairs) * paths)
    demands = find_paths(topology, pairs, paths, notes)
    typical = _gravity_volumes(topology, pairs, request.seed) if volumes is None else volumes[0]
    loads = np.zeros(len(arcs))
    for demand, volume in zip(demands, typical, strict=True):
        loads[demand.paths[0]] += volume
    capacity = _capacities(np.array([arc.get("capacity", 0.0) for arc in arcs]), loads, notes)
    if volumes is None:
        stream = _daily_cycle(typical / (_HEADROOM * (loads / capacity).max()), request.seed)
    else:
        stream = TableStream(volumes)

    if not road_trips:
        model = Routing(topology.size, demands, capacity, 1.0 if limit is None else limit)
        return Instance(model, stream, topology, notes)
    if not all("free_flow_time" in arc for arc in arcs):
        raise InputError(f"{request.data} holds TNTP trips, which need a TNTP --topology")
    time, b, power = np.array([[arc["free_flow_time"], arc["b"], arc["power"]] for arc in arcs]).T
    roads = Beckmann(topology.size, demands, capacity, limit, (time, b, power))
    return Instance(roads, stream, topology, notes)


def _capacities(given: Floats, loads: Floats, notes: list[str]) -> Floats:
    missing = given <= 0
    if not missing.any():
        return given
    if missing.all():
        assumed = _HEADROOM * loads.max() or 1.0
        why = "twice the heaviest load on shortest paths in round 1"
    else:
        assumed, why = np.median(given[~missing]), "the median of the others"
    notes.append(f"capacity: assumed {assumed:.4g} on {missing.sum()} one-way links, {why}")
    return np.where(missing, assumed, given)


def _gravity_pairs(topology: Topology, seed: int) -> list[Pair]:
    ends = sorted(set(topology.arcs) - topology.no_through)
    roads = topology.arcs.subgraph(ends)
    nodes = sorted(max(nx.strongly_connected_components(roads), key=len, default=()))
    total = len(nodes) * (len(nodes) - 1)
    if not total:
        raise InputError(f"{topology.name}: no two nodes reach each other; give demands as --data")
    chosen = generator(seed, Purpose.STRUCTURE).choice(total, min(total, _GRAVITY_PAIRS), False)
    sources, others = np.divmod(np.sort(chosen), len(nodes) - 1)
    return [(nodes[s], nodes[o + (o >= s)]) for s, o in zip(sources, others, strict=True)]


def _gravity_volumes(topology: Topology, pairs: Sequence[Pair], seed: int) -> Floats:
    mass = generator(seed, Purpose.STRUCTURE, 1).exponential(size=topology.size)
    return mass[np.array(pairs)].prod(axis=1)


def _daily_cycle(typical: Floats, seed: int) -> Stream:
    phases = generator(seed, Purpose.STRUCTURE, 2).uniform(0, 0.3, len(typical))

    def draw(rng: np.random.Generator, rounds: Ints) -> Floats:
        level = rng.uniform(0.9, 1.1, (len(rounds), 1))
        return typical * level * (1 + 0.4 * waves(rounds, _DAY, phases))

    return SeededStream(seed, draw)
