"""Where nodes are put, and how links are drawn."""

import dataclasses

import networkx as nx
import numpy as np
import pytest
from matplotlib.quiver import Quiver
from scipy.spatial.distance import pdist

from mpi_dopbc.results.report.charts import canvas, network
from mpi_dopbc.results.report.charts.network import lay_out
from mpi_dopbc.results.report.reading import Graph


def graph_of(shape, known=(), geographic=False):
    coordinates = np.full((len(shape), 2), np.nan)
    for node, place in dict(known).items():
        coordinates[node] = place
    ends = np.array(shape.edges)
    same = np.ones(len(ends))
    return Graph(list(map(str, shape)), coordinates, geographic, ends, same, same * np.nan)


@pytest.mark.parametrize("shape", [nx.path_graph(9), nx.cycle_graph(16), nx.balanced_tree(2, 3)])
def test_links_come_out_about_equally_long_and_no_nodes_meet(shape):
    graph = graph_of(shape)
    places, own = lay_out(graph)
    lengths = np.linalg.norm(np.subtract(*places[graph.ends.T]), axis=1)
    assert not own.any()
    assert lengths.max() < 1.5 * lengths.min()
    assert pdist(places).min() > 0.5 * lengths.min()


def test_nodes_without_coordinates_go_between_or_beside_their_neighbours():
    places, own = lay_out(graph_of(nx.path_graph(4), {0: (0, 0), 2: (10, 0)}))
    assert places[own].tolist() == [[0, 0], [10, 0]]
    assert np.linalg.norm(places[1] - (5, 0)) < 1
    assert 0.1 < np.linalg.norm(places[3] - places[2]) < 1


def test_a_network_across_the_date_line_is_not_torn():
    places, _ = lay_out(graph_of(nx.path_graph(2), {0: (175, -37), 1: (-158, 21)}, True))
    assert np.ptp(places[:, 0]) == 27


def test_colour_shows_latency_and_else_traffic():
    plain, varied = graph_of(nx.path_graph(3)), np.array([1.0, 2.0])
    busy = dataclasses.replace(plain, traffic=varied)
    slow = dataclasses.replace(busy, latency=varied)
    colours = [network.draw(graph).coloured_by for graph in (plain, busy, slow)]
    assert colours == [None, "traffic", "latency"]


def test_an_arrow_points_from_each_sender_to_its_receiver():
    shape = nx.DiGraph([(0, 1), (1, 2), (2, 0), (0, 2)])
    graph = dataclasses.replace(graph_of(shape, {0: (0, 0), 1: (1, 0), 2: (0, 1)}), directed=True)
    layers = network.draw(graph).figure.axes[0].collections
    [arrows] = (layer for layer in layers if isinstance(layer, Quiver))
    directions = sorted(zip(arrows.U.round().tolist(), arrows.V.round().tolist(), strict=True))
    assert directions == [(-1, 1), (0, -1), (0, 1), (1, 0)]
    assert pdist(arrows.XY).min() > 0.1  # also those of the two opposite links


def test_a_dense_network_stays_small():
    with canvas.house_style():
        drawing = network.draw(graph_of(nx.complete_graph(200)))
        assert len(canvas.export(drawing.figure, "svg")) < 1e6
    assert drawing.links < 200 * 199 / 2
