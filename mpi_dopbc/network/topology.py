"""A network as the rest of the program sees it, wherever it came from."""

from __future__ import annotations

import unicodedata
from collections import defaultdict
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import networkx as nx

from mpi_dopbc.errors import InputError, unknown


@dataclass(frozen=True)
class Topology:
    """Agents 0..N-1, who talks to whom, and where traffic may go.

    Attributes:
        graph: The simple undirected graph on which agents talk. Nodes have `id` and `label`, and
            may have `x` and `y`. Edges may have `capacity`, `weight`, `latency` (s), `length` (km).
        arcs: The directed links that traffic may use. They may have `capacity` and `weight`, and
            on a road network `free_flow_time`, `b` and `power`.
        roads: On a road network, every one-way link as its file lists it, so that parallel roads
            stay apart: its two ends and its values.
        geographic: Whether `x` and `y` are longitude and latitude.
        ordered: False for an edge list of names, which fixes no order of the nodes.
        demands: The file's own traffic from agent to agent.
        no_through: Agents at which a path may only begin or end.
        notes: What was merged, dropped or assumed.
    """

    name: str
    graph: nx.Graph
    arcs: nx.DiGraph
    roads: tuple[tuple[int, int, dict[str, float]], ...] = ()
    geographic: bool = False
    ordered: bool = True
    demands: dict[tuple[int, int], float] = field(default_factory=dict)
    no_through: frozenset[int] = frozenset()
    notes: tuple[str, ...] = ()
    path: Path | None = None

    @property
    def size(self) -> int:
        return len(self.graph)

    def agent(self, name: str) -> int:
        """Return the agent with this id or else this label, ignoring case if none is exact."""
        for spelling in (name, name.strip(), loose_spelling(name)):
            agents = self._agents_by_name.get(spelling, [])
            if len(agents) == 1:
                return agents[0]
            if agents:
                ids = ", ".join(self.graph.nodes[agent]["id"] for agent in agents[:8])
                raise InputError(f"node {name!r} is ambiguous; use one of the ids {ids}")
        names = (node[key] for key in ("label", "id") for node in self.graph.nodes.values())
        raise unknown("node", name, names)

    @cached_property
    def _agents_by_name(self) -> dict[str, list[int]]:
        """Ids hide labels, and exact spellings hide loose ones."""
        index: dict[str, list[int]] = {}
        for spell in (loose_spelling, str):
            for key in ("label", "id"):
                named = defaultdict(list)
                for agent, name in self.graph.nodes(data=key):
                    named[spell(name)].append(agent)
                index |= named
        return index


def loose_spelling(name: str) -> str:
    """Return a name without the differences that a person would not count."""
    return unicodedata.normalize("NFKC", name).casefold().strip().removesuffix(".")
