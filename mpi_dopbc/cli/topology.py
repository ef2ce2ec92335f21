"""Describe a graph and its weights W without running anything.

examples:
  python -m mpi_dopbc topology zoo:Abilene
  python -m mpi_dopbc topology torus --agents 64 --weights fastest
  python -m mpi_dopbc topology links.csv --json
  python -m mpi_dopbc topology --list
"""

from __future__ import annotations

import argparse
import textwrap
from collections.abc import Iterator
from typing import Any

from mpi_dopbc.cli.output import labelled, show
from mpi_dopbc.cli.parser import Parser, given_options
from mpi_dopbc.settings import DEFAULT_AGENTS, Settings
from mpi_dopbc.transport.world import World
from mpi_dopbc.wording import size


def configure(parser: Parser) -> None:
    parser.usage = "%(prog)s SPEC [options]"
    parser.add_argument(
        "topology", nargs="?", metavar="SPEC", help="a generator, zoo:NAME, sndlib:NAME or a file"
    )
    parser.add_argument("--list", action="store_true", help="list the named topologies")
    parser.add_settings(
        [
            "topology_format",
            "topology_columns",
            "directed",
            "round_seconds",
            "largest_component",
            "agents",
            "weights",
            "seed",
        ]
    )


def execute(arguments: argparse.Namespace, world: World) -> int:
    if arguments.list or arguments.topology is None:
        show(arguments, world, world.on_root(_names), _name_lines)
    else:
        show(arguments, world, world.on_root(lambda: _describe(arguments)), _lines)
    return 0


def _names() -> dict[str, list[str]]:
    from mpi_dopbc.network.load import named_topologies

    return named_topologies()


def _name_lines(names: dict[str, list[str]]) -> Iterator[str]:
    for group, members in names.items():
        yield "generators" if group == "generators" else f"{group}:NAME"
        yield textwrap.indent(textwrap.fill(" ".join(members), 96, break_on_hyphens=False), "  ")


def _describe(arguments: argparse.Namespace) -> dict[str, Any]:
    from mpi_dopbc.network.describe import describe
    from mpi_dopbc.network.load import load_topology
    from mpi_dopbc.network.weights import make_weights
    from mpi_dopbc.problems.least_squares import BLOCK, CONSTRAINTS

    settings = Settings(**given_options(arguments))
    topology = load_topology(
        settings.topology,
        agents=settings.agents,
        default_agents=DEFAULT_AGENTS,
        seed=settings.seed,
        file_format=settings.topology_format,
        columns=settings.topology_columns,
        directed=settings.directed,
        round_seconds=settings.round_seconds,
        largest_component=settings.largest_component,
        allow_disconnected=True,
    )
    facts = describe(topology, make_weights(topology, settings.weights))
    width = BLOCK * facts["nodes"] + CONSTRAINTS
    return facts | {"bytes_per_round": 2 * facts["edges"] * 8 * width}


def _lines(facts: dict[str, Any]) -> Iterator[str]:
    degree, sigma = facts["degree"], facts["sigma"]
    yield facts["name"]
    yield labelled("nodes", facts["nodes"])
    yield labelled("edges", facts["edges"])
    yield labelled("degree", f"{degree['min']} to {degree['max']}, mean {degree['mean']:.3g}")
    if facts["components"] > 1:
        sizes = textwrap.shorten(
            ", ".join(map(str, facts["component_sizes"])), 60, placeholder=" ..."
        )
        yield labelled("components", f"{facts['components']}, of {sizes} nodes")
        yield labelled("", "a run needs --largest-component")
    else:
        yield labelled("diameter", facts["diameter"])
    yield labelled("weights", facts["weights"])
    yield labelled(
        "sigma",
        f"{sigma:.6g}" + (f", 1 / (1 - sigma) = {1 / (1 - sigma):.4g}" if sigma < 1 else ""),
    )
    yield from (labelled("Assumption 2", text) for text in facts["assumption_2"] or ["holds"])
    yield labelled(
        "bytes a round",
        f"{size(facts['bytes_per_round'])} for dopbc on the default problem; "
        f"{16 * facts['edges']} (d + m) on any",
    )
    yield from (labelled("note", note) for note in facts["notes"])
