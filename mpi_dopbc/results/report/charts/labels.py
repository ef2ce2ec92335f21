"""Name as many nodes as there is room for, the best connected first."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes

from mpi_dopbc.arrays import Floats
from mpi_dopbc.results.report.charts.canvas import printable
from mpi_dopbc.results.report.graph import Graph

_MOST = 64
_CROWD = 150  # nodes; among more, a few names would only hide links
_FONT, _GAP = 6.5, 4.5  # points
_SIDES = np.array([(0, 1), (0, -1), (1, 0), (-1, 0)])
_BACKING = {"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 0.6}


def label_nodes(
    axes: Axes, graph: Graph, places: Floats, points_a_unit: Floats, width: float
) -> None:
    """Put each name on the side farthest from its node's links that has no other node or name.

    `width` is that of the frame, in points.
    """
    if len(places) > _CROWD:
        return
    spots = places * points_a_unit
    centres, halves = spots, np.full_like(spots, 2.0)  # the boxes that are taken
    middle, room = (spots.min(axis=0) + spots.max(axis=0)) / 2, width / 2
    degrees = np.bincount(graph.ends.ravel(), minlength=len(places))
    for node in np.argsort(-degrees, kind="stable")[:_MOST]:
        text = printable(graph.labels[node], 22)
        half = np.array([0.31 * len(text), 0.55]) * _FONT
        neighbours = graph.ends[:, ::-1][graph.ends == node]
        offsets = _clearest_sides(spots[neighbours] - spots[node]) * (half + _GAP)
        # Beyond the frame lie the ticks and the colour bar.
        for offset in offsets[np.abs(spots[node] + offsets - middle)[:, 0] + half[0] < room]:
            if (np.abs(centres - spots[node] - offset) > halves + half).any(axis=1).all():
                name = axes.annotate(text, places[node], offset, textcoords="offset points")
                name.set(size=_FONT, ha="center", va="center", bbox=_BACKING, in_layout=False)
                centres = np.vstack([centres, spots[node] + offset])
                halves = np.vstack([halves, half])
                break


def _clearest_sides(links: Floats) -> Floats:
    directions = links / np.maximum(np.linalg.norm(links, axis=1, keepdims=True), 1e-9)
    return _SIDES[np.argsort((directions @ _SIDES.T).max(axis=0, initial=-1), kind="stable")]
