"""From the options to everything that a run needs. Nothing is written until all of it holds."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mpi_dopbc.algorithms.catalogue import find_algorithm, tune
from mpi_dopbc.algorithms.scales import Scales, measure
from mpi_dopbc.arrays import Floats, Ints
from mpi_dopbc.engine.job import Job
from mpi_dopbc.engine.plan import Plan
from mpi_dopbc.errors import InputError, RowError
from mpi_dopbc.files.assumptions import held_warnings
from mpi_dopbc.network.describe import mean_hops
from mpi_dopbc.network.load import is_generator, load_topology
from mpi_dopbc.network.placement import place
from mpi_dopbc.network.topology import Topology
from mpi_dopbc.network.weights import Weights, make_weights
from mpi_dopbc.problems.catalogue import build_problem
from mpi_dopbc.problems.request import Instance, Request, check_memory
from mpi_dopbc.problems.streams import Stream
from mpi_dopbc.results import advice
from mpi_dopbc.settings import DEFAULT_AGENTS, DEFAULT_ROUNDS, Settings
from mpi_dopbc.sharing.links import Links

_WINDOW_BYTES = 2**20  # of records or of actions
_WINDOW = 1024
_WINDOW_IN_PYTHON = 32  # a user's rounds can be slow, and a stop waits for the window's end
_SAMPLES = 250


@dataclass(frozen=True)
class Setup:
    plan: Plan
    instance: Instance
    weights: Weights
    scales: Scales
    latencies: Floats  # by edge, for the virtual clock
    inputs: dict[str, Path]  # the files that were read, by option
    first_record: Floats
    notes: list[str]
    warnings: list[str]


def default_agents(ranks: int) -> int:
    return ranks if ranks > 1 else DEFAULT_AGENTS


def _load_network(settings: Settings, spec: Any, default: int, agents: int | None) -> Topology:
    """Load the topology. `agents` is the number that the problem fixes, if it does."""
    if agents is not None and settings.agents not in (None, agents):
        raise InputError(f"--agents is {settings.agents}, but the problem has {agents} agents")
    generated = isinstance(spec, str) and is_generator(spec)
    topology = load_topology(
        spec,
        agents=settings.agents or (agents if generated else None),
        default_agents=default,
        seed=settings.seed,
        file_format=settings.topology_format,
        columns=settings.topology_columns,
        directed=settings.directed,
        round_seconds=settings.round_seconds,
        largest_component=settings.largest_component,
    )
    if agents not in (None, topology.size):
        raise InputError(
            f"the problem has {agents} agents, but {topology.name} has {topology.size} nodes"
        )
    return topology


def set_up(settings: Settings, job: Job, ranks: int) -> Setup:
    with held_warnings() as from_files:
        setup = _set_up(settings, job, ranks)
    return dataclasses.replace(setup, warnings=from_files + setup.warnings)


def _set_up(settings: Settings, job: Job, ranks: int) -> Setup:
    kind = find_algorithm(settings.algorithm)  # a typing error should not wait for the data
    spec = job.objects.get("topology", settings.topology)
    data = None if settings.data is None else Path(settings.data)
    load = functools.partial(
        _load_network, settings, spec, job.default_agents or default_agents(ranks)
    )
    request = Request(functools.cache(load), data, settings.seed, settings.data_columns)
    parameters = settings.param | job.objects.get("param", {})
    instance = build_problem(job.objects.get("problem", settings.problem), request, parameters)
    model, topology = instance.model, instance.topology
    if not model.dimension:
        raise InputError(f"{settings.problem} has no values to choose: all its sets are empty")
    if ranks > topology.size and not job.default_agents:
        raise InputError(
            f"there are {ranks} ranks but only {topology.size} agents; "
            f"launch with -n {topology.size} or fewer"
        )
    rounds = _horizon(settings, instance.stream)
    # A rank holds a row for each of its agents, and at most two for each of their links.
    rows = (topology.size + 4 * topology.graph.number_of_edges()) // min(ranks, topology.size)
    check_memory(rows, model.dimension + model.constraints)

    first_record = instance.stream.records(1, 1)[0]
    try:
        with np.errstate(all="ignore"):
            scales = measure(model, first_record, mean_hops(topology.graph))
    except RowError as error:
        raise InputError(f"{settings.problem}, tried on round 1 before the run: {error}") from error
    tuning = tune(settings, model, scales, rounds)
    weights = make_weights(topology, settings.weights, job.objects.get("weights"))
    links = Links(
        weights.edges,
        weights.values,
        place(topology.graph, ranks),
        settings.link_failure,
        settings.seed,
    )

    notes, warnings = [*topology.notes, *instance.notes], list(instance.warnings)
    warnings += [f"W does not meet Assumption 2: {failure}" for failure in weights.failures]
    if scales.blind and settings.step_scale == "auto" and tuning.rule != "adaptive":
        warnings.append(
            "the cost or the constraints have no gradient in round 1, so --step-scale auto could "
            "not find their units; give a scale, or use --step adaptive"
        )
    if kind.averages_beliefs:
        warnings += advice.too_short_to_mix(weights.sigma, rounds)
    window = _window(settings, instance.stream, max(len(first_record), model.dimension), rounds)
    latencies = _latencies(settings, topology, weights.edges, notes)

    files = {
        "topology": topology.path,
        "weights": weights.path,
        "data": data,
        "problem": instance.source,
    }
    # A pipe is no file: it cannot be read again.
    inputs = {option: path.resolve() for option, path in files.items() if path and path.is_file()}
    plan = Plan(
        _resolved(settings, inputs, topology.size, rounds),
        model,
        links,
        tuning,
        rounds,
        window,
        len(first_record),
        settings.sample_every or max(1, rounds // _SAMPLES),
    )
    return Setup(plan, instance, weights, scales, latencies, inputs, first_record, notes, warnings)


def _resolved(settings: Settings, inputs: Mapping[str, Path], agents: int, rounds: int) -> Settings:
    """Return settings that mean the same run on any number of ranks, and from any folder."""
    paths: dict[str, Any] = {option: str(path) for option, path in inputs.items()}
    if "problem" in paths:
        where, _, name = settings.problem.rpartition(":")
        paths["problem"] = f"{paths['problem'] if where.endswith('.py') else where}:{name}"
    return dataclasses.replace(settings, agents=agents, rounds=rounds, **paths)


def _horizon(settings: Settings, stream: Stream) -> int:
    rounds = settings.rounds or stream.length or DEFAULT_ROUNDS
    if stream.length and rounds > stream.length:
        raise InputError(
            f"--rounds is {rounds}, but {settings.data} has only {stream.length} rounds"
        )
    return rounds


def _window(settings: Settings, stream: Stream, width: int, rounds: int) -> int:
    if not isinstance(settings.window, str):
        if stream.reacts and settings.window > 1:
            raise InputError("this problem reacts to each round's action, so --window must be 1")
        check_memory(min(settings.window, rounds), width)
        return min(settings.window, rounds)
    most = 1 if stream.reacts else _WINDOW_IN_PYTHON if stream.sequential else _WINDOW
    return max(1, min(most, rounds, _WINDOW_BYTES // (8 * max(width, 1))))


def _latencies(settings: Settings, topology: Topology, edges: Ints, notes: list[str]) -> Floats:
    if not isinstance(settings.latency, str):
        return np.full(len(edges), settings.latency or 0.0)
    own = np.array([topology.graph.edges[i, j].get("latency", np.nan) for i, j in edges])
    missing = np.isnan(own)
    if missing.all():
        raise InputError(
            f"--latency links: {topology.name} gives no latencies, lengths or geographic "
            "coordinates; give one latency in seconds"
        )
    if missing.any():
        own[missing] = np.median(own[~missing])
        notes.append(f"latency: {missing.sum()} links have none, and got the median of the others")
    return own
