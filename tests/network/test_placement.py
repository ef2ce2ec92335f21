import random

import networkx as nx
import numpy as np
import pytest

from mpi_dopbc.network.load import load_topology
from mpi_dopbc.network.placement import place


def crossing(graph, hosts):
    return sum(hosts[i] != hosts[j] for i, j in graph.edges)


def shuffled(graph):
    order = random.Random(0).sample(list(graph), len(graph))
    return nx.relabel_nodes(graph, {node: agent for agent, node in enumerate(order)})


@pytest.mark.parametrize("ranks", [1, 2, 3, 7, 22])
@pytest.mark.parametrize("probability", [0, 0.05, 0.2, 1])
def test_shares_are_equal_and_no_worse_than_blocks(probability, ranks):
    graph = nx.gnp_random_graph(23, probability, seed=ranks)
    hosts = place(graph, ranks)
    assert hosts[0] == 0
    assert set(np.bincount(hosts, minlength=ranks)) <= {23 // ranks, 23 // ranks + 1}
    assert crossing(graph, hosts) <= crossing(graph, np.arange(23) * ranks // 23)


@pytest.mark.parametrize("ranks", [5, 9])
def test_an_agent_a_rank_keeps_its_number(ranks):
    assert place(nx.star_graph(4), ranks).tolist() == [0, 1, 2, 3, 4]


@pytest.mark.parametrize(
    ("graph", "ranks", "least"),
    [(nx.cycle_graph(60), 4, 4), (nx.ring_of_cliques(4, 6), 4, 4), (nx.grid_2d_graph(6, 12), 2, 6)],
)
def test_the_least_cut_is_found_in_any_numbering(graph, ranks, least):
    graph = shuffled(graph)
    assert crossing(graph, place(graph, ranks)) == least


def test_the_zoos_largest_network_is_cut_sparingly(corpus):
    graph = load_topology(corpus / "topologies/zoo/Kdl.gml").graph
    assert crossing(graph, place(graph, 2)) <= 16  # contiguous blocks cut 227
