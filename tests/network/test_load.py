import copy
import re

import networkx as nx
import pytest
import topohub

from mpi_dopbc.errors import InputError
from mpi_dopbc.network.generators import GENERATORS
from mpi_dopbc.network.load import COLLECTIONS, is_generator, load_topology, named_topologies


def ids(topology):
    return [name for _, name in topology.graph.nodes(data="id")]


@pytest.mark.parametrize("name", GENERATORS)
def test_generators_are_simple_and_connected_at_any_size(name):
    for size in [1, 2, 4, 32] if name == "hypercube" else [1, 2, 3, 4, 5, 6, 7, 30]:
        topology = load_topology(name, agents=size)
        assert list(topology.graph) == list(range(size))
        assert nx.is_connected(topology.graph)
        has_directions = size > 1 and name.endswith(("directed-ring", "exponential"))
        assert bool(topology.notes) == has_directions
        assert any("--directed" in note for note in topology.notes) == has_directions


@pytest.mark.parametrize(
    ("spec", "expected"),
    [
        ("ring", nx.cycle_graph(16)),
        ("star", nx.complete_bipartite_graph(1, 15)),
        ("grid", nx.grid_2d_graph(4, 4)),
        ("grid:2x3", nx.ladder_graph(3)),
        ("torus", nx.hypercube_graph(4)),
        ("hypercube", nx.hypercube_graph(4)),
        ("small-world:4,0", nx.circulant_graph(16, [1, 2])),
        ("random-regular:15", nx.complete_graph(16)),
        ("erdos-renyi:1", nx.complete_graph(16)),
        ("geometric:1.5", nx.complete_graph(16)),
    ],
)
def test_generators_make_the_graph_they_name(spec, expected):
    assert is_generator(spec)
    assert nx.is_isomorphic(load_topology(spec).graph, expected)


@pytest.mark.parametrize("spec", ["random-regular:3", "erdos-renyi", "small-world", "geometric"])
def test_the_seed_fixes_a_random_graph(spec):
    first, again, other = (list(load_topology(spec, seed=s).graph.edges) for s in (1, 1, 2))
    assert first == again != other


@pytest.mark.parametrize(
    ("spec", "agents", "message"),
    [
        ("rnig", None, "did you mean ring"),
        ("erdos-reny:0.3", None, "did you mean erdos-renyi"),
        ("zoo:Abilen", None, "did you mean Abilene"),
        ("missing.gml", None, "no such file"),
        ("ring:8", None, "--agents"),
        ("ring", 0, "at least 1"),
        ("grid:3x4", 16, "12 nodes, but --agents"),
        ("hypercube", 12, "power of 2"),
        ("random-regular:3", 5, "even"),
        ("erdos-renyi:2", None, "at most 1"),
        ("erdos-renyi:0.001", None, "disconnected in each"),
        ("complete", 10**5, "2,000,000 links"),
        ("grid:99999x99999", None, "100,000 agents"),
    ],
)
def test_bad_names_and_sizes(spec, agents, message):
    with pytest.raises(InputError, match=re.escape(message)):
        load_topology(spec, agents=agents)


@pytest.mark.parametrize("collection", COLLECTIONS)
def test_every_named_network_has_topohubs_counts(collection):
    names = named_topologies()[collection]
    assert len(names) >= 26
    for name in names:
        graph = load_topology(f"{collection}:{name.upper()}").graph
        stats = topohub.get(f"{COLLECTIONS[collection]}/{name}")["graph"]["stats"]
        assert (len(graph), len(graph.edges)) == (stats["nodes"], stats["links"]), name


def test_only_real_places_give_latencies():
    geant, drawing = load_topology("sndlib:geant"), load_topology("sndlib:france")
    assert (geant.geographic, drawing.geographic) == (True, False)
    assert geant.demands[geant.agent("at1.at"), geant.agent("be1.be")] > 0
    assert not nx.get_edge_attributes(drawing.graph, "latency")


def test_latency_follows_the_great_circle():
    graph = nx.path_graph(["equator", "pole", "nowhere"])
    graph.add_node("equator", Longitude=30, Latitude=0)
    graph.add_node("pole", Longitude=0, Latitude=90)
    edges = load_topology(graph).graph.edges
    assert edges[0, 1] == pytest.approx({"length": 10_000, "latency": 0.05}, rel=1e-3)
    assert edges[1, 2] == {}


def test_nodes_are_in_numeric_order_or_else_as_they_appear(load_text):
    numbered, named = load_text("10 9\n9 -1"), load_text("z 10\n10 a")
    assert (ids(numbered), numbered.ordered) == (["-1", "9", "10"], True)
    assert (ids(named), named.ordered) == (["z", "10", "a"], False)


def test_parallel_links_add_up_and_mirrored_ones_do_not(load_text):
    topology = load_text("from,to,capacity,weight\na,b,1,7\na,b,2,5\nb,c,4,1\nc,b,3,2\nc,c,9,1")
    capacities = {(0, 1): 3, (1, 0): 3, (1, 2): 4, (2, 1): 3}
    assert nx.get_edge_attributes(topology.arcs, "capacity") == capacities
    assert topology.graph.edges[0, 1]["weight"] == 5
    for change in ("1 self loop", "1 parallel link", "1 link(s) listed in both directions"):
        assert any(change in note for note in topology.notes)


def test_any_networkx_graph_is_taken_and_left_alone():
    graph = nx.MultiDiGraph([((0, 0), "b"), ((0, 0), "b"), ("b", 2.5), (2.5, 2.5)])
    nx.set_edge_attributes(graph, 2, "capacity")
    before = copy.deepcopy(graph)
    topology = load_topology(graph)
    assert ids(topology) == ["(0, 0)", "b", "2.5"]
    assert list(topology.arcs.edges(data="capacity")) == [(0, 1, 4), (1, 2, 2)]
    assert nx.utils.graphs_equal(graph, before)


def test_a_disconnected_graph_is_refused_or_cut_down(load_text):
    text = "0 1\n7 8\n8 9"
    with pytest.raises(InputError, match=r"have 3, 2 nodes; --largest-component"):
        load_text(text)
    assert ids(load_text(text, largest_component=True, agents=3)) == ["7", "8", "9"]
    assert load_text(text, allow_disconnected=True).size == 5


def test_agents_are_found_by_id_and_then_by_label():
    graph = nx.path_graph(4)
    nx.set_node_attributes(graph, dict(enumerate(["3", "Bonn", "twin", "twin"])), "label")
    topology = load_topology(graph)
    assert [topology.agent(name) for name in ("3", "Bonn", " BONN ")] == [3, 1, 1]
    with pytest.raises(InputError, match="ids 2, 3"):
        topology.agent("twin")
    with pytest.raises(InputError, match="did you mean Bonn"):
        topology.agent("Bon")
