"""A run's network, from `network.json` and `links.csv`."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mpi_dopbc.arrays import Floats, Ints
from mpi_dopbc.results.folder import RunFolder
from mpi_dopbc.results.report.reading import (
    Columns,
    Number,
    Record,
    blaming,
    number_or_nan,
    read_rows,
)

_NETWORK = {"geographic": bool, "nodes": [{"label": str, "x": (Number, None), "y": (Number, None)}]}
_LINKS: Columns = {"source": int, "target": int, "bytes": int, "latency": number_or_nan}


@dataclass(frozen=True)
class Graph:
    """Unless it is `directed`, the two directions between a pair of nodes are one link."""

    labels: list[str]
    coordinates: Floats  # a row a node; NaN where it has none
    geographic: bool
    ends: Ints  # a row a link; if directed, from its sender to its receiver
    traffic: Floats  # bytes
    latency: Floats  # seconds; NaN where it has none
    directed: bool = False

    @property
    def lacks_some_latency(self) -> bool:
        return bool(np.isnan(self.latency).any())

    def busiest(self, count: int) -> list[tuple[str, str, float, float | None]]:
        """Return the ends, bytes and latency of the links with most bytes, slowest first."""
        links = np.lexsort((-self.latency, -self.traffic))[:count]
        return [
            (self.labels[one], self.labels[other], traffic, None if np.isnan(latency) else latency)
            for (one, other), traffic, latency in zip(
                self.ends[links], self.traffic[links], self.latency[links], strict=True
            )
        ]


def read_graph(folder: RunFolder, topology: Record) -> Graph:
    """`topology` is the summary's."""
    directed, links = bool(topology.get("directed")), topology.get("links", 2 * topology["edges"])
    network = folder.read(folder.network, _NETWORK)
    nodes = network["nodes"]
    rows = (tuple(row.values()) for row in read_rows(folder.links, _LINKS))
    table = np.fromiter(rows, np.dtype((float, len(_LINKS))))
    ends = (table[:, :2] if directed else np.sort(table[:, :2])).astype(np.intp)
    with blaming(folder.links):
        if len(table) != links:
            raise ValueError(f"it has {len(table):,} of {links:,} directed links")
        if not nodes or not np.all((ends >= 0) & (ends < len(nodes))):
            raise ValueError(f"its nodes are not those of {folder.network.name}")
    _, firsts, link_of = np.unique(ends @ [len(nodes), 1], return_index=True, return_inverse=True)
    return Graph(
        labels=[node["label"] for node in nodes],
        coordinates=np.array([(node["x"], node["y"]) for node in nodes], dtype=float),
        geographic=network["geographic"],
        ends=ends[firsts],
        traffic=np.bincount(link_of, table[:, 2]).astype(float),
        latency=table[firsts, 3],
        directed=directed,
    )
