"""A network as the rest of the program sees it, wherever it came from."""

from __future__ import annotations

import unicodedata
from collections import defaultdict
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import networkx as nx
import numpy as np
from scipy import sparse

from mpi_dopbc.arrays import Floats, Ints
from mpi_dopbc.errors import InputError, unknown
from mpi_dopbc.network.periodic import PeriodicGraph

MISREAD = "this may be a misreading: "  # begins the notes that `outcome` adds


@dataclass(frozen=True)
class Topology:
    """Agents 0..N-1, who talks to whom, and where traffic may go.

    Attributes:
        graph: The simple undirected graph with an edge wherever a link joins two agents. Nodes
            have `id` and `label`, and may have `x` and `y`. Edges may have `capacity`, `weight`,
            `latency` (s) and `length` (km).
        arcs: The directed links that traffic may use. They may have `capacity` and `weight`, and
            on a road network `free_flow_time`, `b` and `power`.
        links: A row (sender, receiver) for every direction in which messages can go. On a directed
            graph the rows are sorted. Otherwise edge e of the sorted edges (i, j), i < j, is the
            rows 2e = (i, j) and 2e + 1 = (j, i). Checkpoints rely on this order.
        link_columns: What `link_values` returns, by name.
        directed: Whether messages follow the directions that the source gives to its links.
        periodic: On a changing graph, the rounds in which each link works.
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
    links: Ints
    link_columns: dict[str, Floats]
    directed: bool = False
    periodic: PeriodicGraph | None = None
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

    @cached_property
    def adjacency(self) -> sparse.csr_array:
        """The matrix with a 1 at (sender, receiver) for each link, for SciPy's graph searches."""
        ends = tuple(self.links.T.astype(np.int32))
        return sparse.csr_array((np.ones(len(self.links)), ends), shape=(self.size, self.size))

    def link_values(self, name: str) -> Floats:
        """Return each link's `latency` (s), `bandwidth` (bit/s) or `loss`; NaN if it has none."""
        return self.link_columns[name].copy()

    def label(self, agent: int) -> str:
        return str(self.graph.nodes[agent]["label"])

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
        """Where names clash, an id wins over a label, and an exact spelling over a loose one."""
        index: dict[str, list[int]] = {}
        for spell in (loose_spelling, str):
            for key in ("label", "id"):
                named = defaultdict(list)
                for agent, name in self.graph.nodes(data=key):
                    named[spell(name)].append(agent)
                index |= named
        return index


def loose_spelling(name: str) -> str:
    """Return a name in a form that ignores case, Unicode variants and a final full stop."""
    return unicodedata.normalize("NFKC", name).casefold().strip().removesuffix(".")
