"""Load a topology from a generator's name, a named real network, a file or NetworkX graphs.

The named networks, `zoo:NAME` and `sndlib:NAME`, come with the `topohub` package.
"""

from __future__ import annotations

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from importlib import resources
from pathlib import Path
from typing import Any, TypeAlias

import networkx as nx
import topohub

from mpi_dopbc.errors import InputError, unknown
from mpi_dopbc.files.frames import Frame
from mpi_dopbc.network import assembly
from mpi_dopbc.network.connectivity import keep_largest_component, why_disconnected
from mpi_dopbc.network.draft import Draft, from_networkx
from mpi_dopbc.network.formats import node_link
from mpi_dopbc.network.formats.registry import read_draft
from mpi_dopbc.network.generators import GENERATORS, generate
from mpi_dopbc.network.outcome import Use, check_outcome
from mpi_dopbc.network.topology import Topology
from mpi_dopbc.settings import Settings

COLLECTIONS = {"zoo": "topozoo", "sndlib": "sndlib"}  # our prefix -> topohub's folder

Spec: TypeAlias = str | Path | Frame | nx.Graph | Sequence[nx.Graph]


def load_for(
    settings: Settings, spec: Any, agents: int | None, default_agents: int, **more: bool
) -> Topology:
    """Call `load_topology` with the options of a run or of the `topology` command."""
    latency = settings.delay if settings.latency is None else settings.latency
    return load_topology(
        spec,
        agents=agents,
        default_agents=default_agents,
        seed=settings.seed,
        file_format=settings.topology_format,
        columns=settings.topology_columns,
        directed=settings.directed,
        round_seconds=settings.round_seconds,
        largest_component=settings.largest_component,
        uses_latencies=latency == "links",
        uses_clock=settings.delay == "links" or settings.real_time,
        **more,
    )


def load_topology(
    spec: Spec,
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
    uses_latencies: bool = False,
    uses_clock: bool = False,
) -> Topology:
    """Return the topology of a generator, `zoo:NAME`, `sndlib:NAME`, a file or a NetworkX graph.

    `agents` is the size that the result must have. Without it a generator takes `default_agents`.
    The graph changes from round to round if `spec` is a list of graphs or a generator of one, or a
    contact trace that `round_seconds` cuts into rounds. The last two flags are those of
    `outcome.Use`.
    """
    size = default_agents if agents is None else agents
    draft, graphs = _read(spec, size, seed, file_format, columns or {})
    check_outcome(draft, Use(round_seconds, largest_component, uses_latencies, uses_clock))
    is_made = bool(graphs) or (isinstance(spec, str) and is_generator(spec))
    if not directed and is_made and any(link.one_way for link in draft.links):
        draft.notes.append("the links have directions, which messages follow only with --directed")
    if directed and draft.unmarked:  # a triangle, too, then has one direction only
        draft.notes = [note for note in draft.notes if "links in both directions" not in note]
    if largest_component:
        draft = keep_largest_component(draft, assembly.directed_links(draft) if directed else None)
    if draft.contacts and round_seconds is None:
        draft.notes.append(
            "took the trace as the fixed graph of all its contacts; with --round-seconds, a link "
            "works only in the rounds in which it has a contact"
        )
    topology = assembly.build_topology(draft, assembly.directed_links(draft) if directed else None)
    if directed and topology.graph.size() and len(topology.links) == 2 * topology.graph.size():
        note = "every link of this graph goes both ways, even under --directed"
        hint = "; directed-ring and exponential have one-way links" * is_made
        topology = replace(topology, notes=(*topology.notes, note + hint))
    if graphs:
        topology = replace(topology, periodic=assembly.periodic_from_graphs(graphs, topology))
    elif draft.contacts and round_seconds is not None:
        periodic = assembly.periodic_from_contacts(draft, round_seconds, topology)
        topology = replace(topology, periodic=periodic)

    if not allow_disconnected and (message := why_disconnected(topology)):
        raise draft.error(message)
    if agents is not None and agents != topology.size:
        raise draft.error(
            f"the graph has {topology.size} nodes, but --agents or the data ask for {agents}"
        )
    return topology


def is_generator(spec: str) -> bool:
    return _prefix(spec) in GENERATORS


def named_topologies() -> dict[str, list[str]]:
    generators = [name + generator.usage for name, generator in GENERATORS.items()]
    return {"generators": generators} | {c: _names_in(c) for c in COLLECTIONS}


def _read(
    spec: Spec, size: int, seed: int, file_format: str | None, columns: Mapping[str, Any]
) -> tuple[Draft, Sequence[nx.Graph]]:
    """Return the draft of all the links, and the graphs that are used in turn, if there are any."""
    name = ""
    if isinstance(spec, str) and is_generator(spec):
        name, spec = spec.strip(), generate(spec.strip(), size, seed)
    if isinstance(spec, nx.Graph):
        return from_networkx(spec, name or str(spec.name) or "graph"), ()
    if isinstance(spec, list | tuple):
        return assembly.draft_of_graphs(spec, name or "graphs"), spec
    if isinstance(spec, Path | Frame):
        return read_draft(spec, file_format, columns), ()
    if isinstance(spec, str):
        return _look_up(spec, file_format, columns), ()
    raise InputError(
        f"a topology is a name, a file or a NetworkX graph, or a list of graphs, not {type(spec)}"
    )


def _look_up(spec: str, file_format: str | None, columns: Mapping[str, Any]) -> Draft:
    prefix = _prefix(spec)
    if prefix in COLLECTIONS:
        return _read_topohub(prefix, spec.partition(":")[2])
    if os.path.lexists(spec) or re.search(r"[./\\]", prefix):
        return read_draft(Path(spec), file_format, columns)
    named = [f"{c}:{name}" for c in COLLECTIONS for name in _names_in(c)]
    error = unknown("topology", spec, [*GENERATORS, *named])
    raise InputError(f"{error} (no file has that name either; see `topology --list`)")


def _read_topohub(collection: str, name: str) -> Draft:
    names = {known.lower(): known for known in _names_in(collection)}
    if not (known := names.get(name.strip().lower())):
        error = unknown(f"{collection} topology", name, names.values())
        raise InputError(f"{error} (`topology --list` shows them all)")
    document = topohub.get(f"{COLLECTIONS[collection]}/{known}")
    draft = node_link.from_document(document, f"{collection}:{known}")
    if collection == "zoo":
        draft.notes.append("TopoHub's copy has no capacities, and no nodes that lack coordinates")
    return draft


def _names_in(collection: str) -> list[str]:
    files = (resources.files(topohub) / "data" / COLLECTIONS[collection]).iterdir()
    return sorted(file.name.removesuffix(".json") for file in files if file.name.endswith(".json"))


def _prefix(spec: str) -> str:
    return spec.partition(":")[0].strip().lower()
