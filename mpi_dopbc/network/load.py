"""From whatever names a topology to the topology."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import networkx as nx

from mpi_dopbc.errors import InputError, unknown
from mpi_dopbc.files.text import quoted
from mpi_dopbc.network import catalogue
from mpi_dopbc.network.assembly import build_topology, keep_largest_component
from mpi_dopbc.network.draft import Draft, from_networkx
from mpi_dopbc.network.formats.registry import read_draft
from mpi_dopbc.network.generators import GENERATORS, generate
from mpi_dopbc.network.topology import Topology


def load_topology(
    spec: str | Path | nx.Graph,
    *,
    agents: int | None = None,
    default_agents: int = 16,
    seed: int = 0,
    file_format: str | None = None,
    columns: Mapping[str, Any] | None = None,
    directed: bool = False,
    round_seconds: float | None = None,
    largest_component: bool = False,
    allow_disconnected: bool = False,
) -> Topology:
    """Return the topology of a generator, `zoo:NAME`, `sndlib:NAME`, a file or a NetworkX graph.

    `agents` is the size that the result must have. Without it a generator takes `default_agents`.
    """
    draft = _draft(
        spec, default_agents if agents is None else agents, seed, file_format, columns or {}
    )
    if largest_component:
        draft = keep_largest_component(draft)
    path = draft.source if isinstance(draft.source, Path) else None
    topology = build_topology(draft, path.name if path else str(draft.source), path)

    sizes = component_sizes(topology.graph)
    if len(sizes) > 1 and not allow_disconnected:
        shown = ", ".join(map(str, sizes[:12])) + (", ..." if len(sizes) > 12 else "")
        smallest = next(c for c in nx.connected_components(topology.graph) if len(c) == sizes[-1])
        names = [quoted(topology.graph.nodes[agent]["label"]) for agent in sorted(smallest)[:3]]
        raise draft.error(  # a stray header or a mistyped name shows in the smallest
            f"the graph is disconnected: its {len(sizes)} components have {shown} nodes; "
            f"--largest-component keeps the largest. The smallest holds {', '.join(names)}"
        )
    if agents is not None and agents != topology.size:
        raise draft.error(
            f"the graph has {topology.size} nodes, but --agents or the data ask for {agents}"
        )
    return topology


def is_generator(spec: str) -> bool:
    return _prefix(spec) in GENERATORS


def named_topologies() -> dict[str, list[str]]:
    generators = [name + generator.usage for name, generator in GENERATORS.items()]
    return {"generators": generators} | {c: catalogue.names_in(c) for c in catalogue.COLLECTIONS}


def component_sizes(graph: nx.Graph) -> list[int]:
    return sorted(map(len, nx.connected_components(graph)), reverse=True)


def _draft(
    spec: str | Path | nx.Graph,
    size: int,
    seed: int,
    file_format: str | None,
    columns: Mapping[str, Any],
) -> Draft:
    if isinstance(spec, nx.Graph):
        return from_networkx(spec, str(spec.name) or "graph")
    if isinstance(spec, Path):
        return read_draft(spec, file_format, columns)
    if not isinstance(spec, str):
        raise InputError(f"a topology is a name, a file or a NetworkX graph, not {type(spec)}")
    prefix = _prefix(spec)
    if prefix in GENERATORS:
        return from_networkx(generate(spec.strip(), size, seed), spec.strip())
    if prefix in catalogue.COLLECTIONS:
        return catalogue.fetch(prefix, spec.partition(":")[2])
    if os.path.lexists(spec) or re.search(r"[./\\]", prefix):
        return read_draft(Path(spec), file_format, columns)
    named = [f"{c}:{name}" for c in catalogue.COLLECTIONS for name in catalogue.names_in(c)]
    error = unknown("topology", spec, [*GENERATORS, *named])
    raise InputError(f"{error} (no file has that name either; see `topology --list`)")


def _prefix(spec: str) -> str:
    return spec.partition(":")[0].strip().lower()
