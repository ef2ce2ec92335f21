"""From a topology and its demands to a routing problem: capacities, paths and the stream."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import networkx as nx
import numpy as np

from mpi_dopbc.arrays import Floats, Ints, Purpose, generator, waves
from mpi_dopbc.errors import InputError
from mpi_dopbc.network.topology import Topology
from mpi_dopbc.problems.instance import (
    Findings,
    Instance,
    ProblemInputs,
    SeededStream,
    Stream,
    TableStream,
    check_memory,
)
from mpi_dopbc.problems.model import History
from mpi_dopbc.problems.routing import search
from mpi_dopbc.problems.routing.costs import Beckmann, LinkCost, Objective, Squares
from mpi_dopbc.problems.routing.model import Routing
from mpi_dopbc.problems.routing.paths import Paths
from mpi_dopbc.problems.routing.search import Link, Pair, SearchGraph
from mpi_dopbc.problems.series.demands import as_one_row, read_demands
from mpi_dopbc.validators import bounded, number, read_value
from mpi_dopbc.wording import counted

_GRAVITY_PAIRS = 2000  # beyond this many, the gravity model keeps a seeded sample of the pairs
_DAY = 288  # rounds of five minutes
_HEADROOM = 2.0  # the busiest link's capacity over its load, where either has to be assumed
_NOTABLE_GAP = 0.01  # a larger path gap gets a warning
_PATH_COUNT = number(
    "a whole number from 1 to 1000, or auto", lambda x: 1 <= x <= 1000 and x.is_integer()
)


def build(
    inputs: ProblemInputs,
    *,
    paths: int | str = 3,
    max_utilisation: float | None = None,
    toll_factor: float = 0.0,
    distance_factor: float = 0.0,
) -> Instance:
    count = None if str(paths) == "auto" else int(read_value("--param paths", paths, _PATH_COUNT))
    limit = None if max_utilisation is None else bounded("max_utilisation", max_utilisation, 0)
    factors = {
        "toll": bounded("toll_factor", toll_factor, 0),
        "distance": bounded("distance_factor", distance_factor, 0),
    }
    topology = inputs.topology(None)
    if topology.size < 2:
        raise InputError("routing needs a topology of at least 2 nodes")
    notes: list[str] = []
    warnings: list[str] = []
    pairs, volumes, on_roads = _demands(inputs, topology, notes, warnings)
    if any(factors.values()) and not on_roads:
        raise InputError("tolls and distance enter the cost only with a TNTP network and its trips")
    check_memory(1, len(pairs) * (count or 1))

    links = search.separate_roads(topology) if on_roads else search.merged_links(topology)
    if parallel := len(links) - len(topology.arcs.edges):
        notes.append(f"roads: {parallel} parallel road(s) are merged only for the agents' messages")
    graph = SearchGraph(topology, links, pairs)
    charges = search.road_charges(topology, links, factors)
    weights = search.link_weights(topology, links, notes) + charges
    chosen = None if count is None else search.shortest_paths(graph, weights, count)

    capacity = search.link_values(links, "capacity")
    if volumes is None or (capacity <= 0).any():
        # Assumed volumes and capacities follow from the shortest paths, whatever `paths` is.
        typical = _gravity_volumes(topology, pairs, inputs.seed) if volumes is None else volumes[0]
        loads = _loads(chosen or search.shortest_paths(graph, weights, 1), typical, len(links))
        capacity = _capacities(capacity, loads, notes)
    if volumes is None:
        stream = _daily_cycle(typical / (_HEADROOM * (loads / capacity).max()), inputs.seed)
    else:
        stream = TableStream(volumes)

    cost: LinkCost = _road_cost(links, capacity, charges) if on_roads else Squares()
    if limit is None and not on_roads:
        limit = 1.0
    if chosen is None:
        first_round = Objective(cost, capacity, limit, lambda: iter([stream.records(1, 1)]))
        chosen = search.equilibrium_paths(graph, weights, first_round)
        notes.append(f"paths: the {len(chosen):,} that round 1's equilibrium uses")
    model = Routing(topology.size, graph.sources, chosen, capacity, cost, limit)
    check = functools.partial(_check_path_gap, model, graph, count)
    return Instance(model, stream, topology, notes, warnings, check=check)


def _demands(
    inputs: ProblemInputs, topology: Topology, notes: list[str], warnings: list[str]
) -> tuple[list[Pair], Floats | None, bool]:
    """Return the demands' ends, their volumes unless seeded, and whether they are road trips."""
    if inputs.data is not None:
        pairs, volumes, are_trips = read_demands(inputs.data, topology, inputs.columns, notes)
        if are_trips and not topology.roads:
            warnings.append(
                f"{inputs.data.name} holds TNTP trips, but {topology.name} has no travel times, "
                "so the cost is the sum of squared utilisations and not Beckmann's objective"
            )
        return pairs, volumes, are_trips and bool(topology.roads)
    if topology.demands:
        notes.append("demands: the topology's own, the same in every round")
        return *as_one_row(topology.demands), False
    pairs = _gravity_pairs(topology, inputs.seed)
    notes.append(f"demands: a seeded gravity model on {len(pairs)} pairs, with a daily cycle")
    return pairs, None, False


def _road_cost(roads: Sequence[Link], capacity: Floats, charges: Floats) -> Beckmann:
    time, b, power = (search.link_values(roads, name) for name in ("free_flow_time", "b", "power"))
    return Beckmann((time + charges) * capacity, time * capacity * b, power)


def _check_path_gap(
    model: Routing, graph: SearchGraph, count: int | None, best: Floats | None, history: History
) -> Findings:
    """Say by what share the hindsight cost could fall if demands might take any path."""
    if best is None:
        return Findings({"path_gap": None})
    gap = search.path_gap(graph, model.objective(history), model.paths, best)
    if gap <= _NOTABLE_GAP:
        return Findings({"path_gap": gap})
    if count is None:
        given, remedy = "the paths of round 1's equilibrium", "--param paths=K with a large K"
    else:
        given, remedy = f"{counted(count, 'path')} a demand", "--param paths=auto, or more paths"
    warning = (
        f"the hindsight cost is the least on {given}, and more paths could lower it by up to "
        f"{gap:.1%}; try {remedy}"
    )
    return Findings({"path_gap": gap}, [warning])


def _loads(paths: Paths, volumes: Floats, links: int) -> Floats:
    """Return the links' loads when every demand takes its first path."""
    first = paths.take(paths.firsts)
    return np.bincount(first.links, np.repeat(volumes, first.hops), links).astype(float)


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
