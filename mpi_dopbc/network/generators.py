"""Graphs made from a name and its parameters, such as `grid:3x4`. Every one is connected.

A generator returns an undirected graph, a directed one, or a list of graphs to be used in turn.
"""

from __future__ import annotations

import math
import random
import re
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import networkx as nx

from mpi_dopbc.errors import InputError
from mpi_dopbc.files.limits import MAX_AGENTS, MAX_LINKS, check_limit

_DRAWS = 100


def generate(spec: str, size: int, seed: int) -> nx.Graph | list[nx.Graph]:
    """Return a connected graph on nodes 0..size-1, unless `spec` itself fixes another size."""
    name, _, written = spec.lower().replace(" ", "").partition(":")
    make, usage, pattern = GENERATORS[name]
    match = re.fullmatch(f"(?:{pattern})?", written)
    if not match:
        raise InputError(f"cannot read {spec!r}: write {name}{usage}, and the size as --agents N")
    parameters = [int(p) if p.isdecimal() else float(p) for p in match.groups() if p]
    if parameters and (usage, pattern) == _SHAPE:
        size = int(math.prod(parameters))
    if size < 1:
        raise InputError(f"--agents must be at least 1, not {size}")
    check_limit(f"{spec} on {size:,} agents", size, MAX_AGENTS, "agents")

    inputs = GeneratorInputs(spec, size, random.Random(seed))
    draws = min(_DRAWS, 5 * MAX_AGENTS // size)
    for _ in range(draws):
        graph = make(inputs, *parameters)
        # Only undirected graphs are drawn at random.
        if isinstance(graph, list) or graph.is_directed() or nx.is_connected(graph):
            return graph
    raise InputError(
        f"{spec} on {size} agents was disconnected in each of {draws} draws; raise its parameter"
    )


class GeneratorInputs(NamedTuple):
    """What every generator is given, before its own parameters."""

    spec: str
    size: int
    rng: random.Random

    def require(self, condition: bool, need: str) -> None:
        if not condition:
            raise InputError(f"{self.spec} on {self.size} agents: {need}")

    def expect_degree(self, degree: float) -> None:
        """Refuse a graph of this mean degree before it is made, if it has too many links."""
        links = int(self.size * degree / 2)
        check_limit(f"{self.spec} on {self.size:,} agents", links, MAX_LINKS, "links")


def _ring(inputs: GeneratorInputs) -> nx.Graph:
    return nx.cycle_graph(inputs.size) if inputs.size > 2 else _path(inputs)


def _path(inputs: GeneratorInputs) -> nx.Graph:
    return nx.path_graph(inputs.size)


def _star(inputs: GeneratorInputs) -> nx.Graph:
    return nx.star_graph(inputs.size - 1)


def _complete(inputs: GeneratorInputs) -> nx.Graph:
    inputs.expect_degree(inputs.size - 1)
    return nx.complete_graph(inputs.size)


def _grid(
    inputs: GeneratorInputs, rows: int = 0, columns: int = 0, *, wrap: bool = False
) -> nx.Graph:
    size = inputs.size
    rows = rows or max(r for r in range(1, math.isqrt(size) + 1) if size % r == 0)
    grid = nx.grid_2d_graph(rows, columns or size // rows, periodic=wrap)
    for (row, column), node in grid.nodes.items():
        node.update(x=column, y=row)
    return nx.convert_node_labels_to_integers(grid, ordering="sorted")


def _hypercube(inputs: GeneratorInputs) -> nx.Graph:
    size = inputs.size
    inputs.require(size.bit_count() == 1, "--agents must be a power of 2")
    graph = nx.empty_graph(size)
    bits = [1 << k for k in range(size.bit_length() - 1)]
    graph.add_edges_from((i, i | bit) for i in range(size) for bit in bits if not i & bit)
    return graph


def _random_regular(inputs: GeneratorInputs, degree: int | None = None) -> nx.Graph:
    size = inputs.size
    degree = min(4, size - 1) if degree is None else degree
    inputs.require(min(2, size - 1) <= degree < size, "K must be at least 2 and less than N")
    inputs.require(size * degree % 2 == 0, "K or N must be even")
    inputs.expect_degree(degree)
    if 2 * degree < size:
        return nx.random_regular_graph(degree, size, inputs.rng)
    return nx.complement(nx.random_regular_graph(size - 1 - degree, size, inputs.rng))  # quicker


def _erdos_renyi(inputs: GeneratorInputs, probability: float | None = None) -> nx.Graph:
    if probability is None:
        probability = min(1.0, _connecting_density(inputs.size))
    inputs.require(0 < probability <= 1, "P must be above 0 and at most 1")
    inputs.expect_degree(probability * (inputs.size - 1))
    return nx.fast_gnp_random_graph(inputs.size, probability, inputs.rng)


def _small_world(inputs: GeneratorInputs, degree: int = 4, probability: float = 0.1) -> nx.Graph:
    inputs.require(degree >= 2 and degree % 2 == 0, "K must be even and at least 2")
    inputs.require(probability <= 1, "P must be at most 1")
    if degree >= inputs.size - 1:
        return _complete(inputs)
    inputs.expect_degree(degree)
    return nx.watts_strogatz_graph(inputs.size, degree, probability, inputs.rng)


def _geometric(inputs: GeneratorInputs, radius: float | None = None) -> nx.Graph:
    if radius is None:
        radius = math.sqrt(_connecting_density(inputs.size) / math.pi)
    inputs.expect_degree(min(1.0, math.pi * radius * radius) * (inputs.size - 1))
    return nx.random_geometric_graph(inputs.size, radius, seed=inputs.rng)


def _directed_ring(inputs: GeneratorInputs) -> nx.DiGraph:
    return _circulant(inputs.size, [1] if inputs.size > 1 else [])


def _exponential(inputs: GeneratorInputs) -> nx.DiGraph:
    return _circulant(inputs.size, _powers_of_two_below(inputs.size))


def _one_peer_exponential(inputs: GeneratorInputs) -> list[nx.DiGraph]:
    graphs = [_circulant(inputs.size, [offset]) for offset in _powers_of_two_below(inputs.size)]
    return graphs or [_circulant(inputs.size, [])]


def _circulant(size: int, offsets: list[int]) -> nx.DiGraph:
    """Return the graph in which agent i sends to i + offset, modulo the size, for each offset."""
    graph = nx.empty_graph(size, create_using=nx.DiGraph)
    graph.add_edges_from((i, (i + offset) % size) for i in range(size) for offset in offsets)
    return graph


def _powers_of_two_below(size: int) -> list[int]:
    return [1 << k for k in range((size - 1).bit_length())]


def _connecting_density(size: int) -> float:
    """About twice the share of all pairs above which a random graph is connected."""
    return 2 * math.log(size + 1) / size


class Generator(NamedTuple):
    make: Callable[..., nx.Graph | list[nx.Graph]]
    usage: str = ""
    parameters: str = ""  # a regular expression with a group for each


_WHOLE, _REAL = r"([1-9]\d{0,8})", r"((?:\d{1,9}\.?\d*|\.\d+)(?:e-?\d+)?)"
_SHAPE = "[:ROWSxCOLUMNS]", f"{_WHOLE}[x,]{_WHOLE}"

GENERATORS = {
    "ring": Generator(_ring),
    "path": Generator(_path),
    "star": Generator(_star),
    "complete": Generator(_complete),
    "grid": Generator(_grid, *_SHAPE),
    "torus": Generator(partial(_grid, wrap=True), *_SHAPE),
    "hypercube": Generator(_hypercube),
    "random-regular": Generator(_random_regular, "[:K]", _WHOLE),
    "erdos-renyi": Generator(_erdos_renyi, "[:P]", _REAL),
    "small-world": Generator(_small_world, "[:K,P]", f"{_WHOLE}(?:,{_REAL})?"),
    "geometric": Generator(_geometric, "[:R]", _REAL),
    "directed-ring": Generator(_directed_ring),
    "exponential": Generator(_exponential),
    "one-peer-exponential": Generator(_one_peer_exponential),
}
