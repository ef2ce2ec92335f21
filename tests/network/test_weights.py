import json
import math
import re

import networkx as nx
import numpy as np
import pytest

from mpi_dopbc.errors import InputError
from mpi_dopbc.network.describe import describe
from mpi_dopbc.network.load import load_topology
from mpi_dopbc.network.weights import RULES, make_weights


def dense(topology, weights):
    matrix = np.zeros((topology.size, topology.size))
    matrix[tuple(topology.links.T[::-1])] = weights.on_links
    return matrix + np.diag(1 - matrix.sum(axis=1))


@pytest.fixture
def weights_from(tmp_path):
    def read(text):
        (path := tmp_path / "w.csv").write_text(text)
        return make_weights(load_topology(nx.path_graph("abc")), str(path))

    return read


@pytest.mark.parametrize(
    ("spec", "size", "rule", "sigma"),
    [
        ("ring", 16, "metropolis", (1 + 2 * math.cos(math.pi / 8)) / 3),
        ("ring", 16, "lazy-metropolis", (2 + math.cos(math.pi / 8)) / 3),
        ("ring", 2000, "lazy-metropolis", (2 + math.cos(math.pi / 1000)) / 3),
        ("ring", 16, "fastest", (1 + math.cos(math.pi / 8)) / 2),
        ("path", 9, "max-degree", (1 + 2 * math.cos(math.pi / 9)) / 3),
        ("star", 8, "metropolis", 7 / 8),
        ("star", 1500, "metropolis", 1499 / 1500),
        ("hypercube", 16, "fastest", 3 / 4),
        ("complete", 6, "metropolis", 0),
        ("complete", 6, "fastest", 0),
        *(("ring", 1, rule, 0) for rule in RULES),
    ],
)
def test_sigma_has_its_closed_form(spec, size, rule, sigma):
    weights = make_weights(load_topology(spec, agents=size), rule)
    assert weights.sigma == pytest.approx(sigma, abs=1e-6 if rule == "fastest" else 1e-11)


@pytest.mark.parametrize("spec", ["geometric", "random-regular", "path", "complete"])
def test_lanczos_agrees_with_the_dense_solver(monkeypatch, spec):
    topology = load_topology(spec, agents=120)
    exact = make_weights(topology, "metropolis")
    monkeypatch.setattr("mpi_dopbc.network.spectrum._DENSE_AGENTS", 0)
    found = make_weights(topology, "metropolis")
    assert found.sigma == pytest.approx(exact.sigma, abs=1e-10)
    assert found.smallest_eigenvalue == pytest.approx(exact.smallest_eigenvalue, abs=1e-10)


def test_fastest_meets_the_assumption_and_beats_the_default():
    topology = load_topology("geometric", agents=14)
    weights = make_weights(topology, "fastest")
    matrix = dense(topology, weights)
    assert matrix.min() >= 0
    assert np.linalg.eigvalsh(matrix)[0] > -1e-14
    assert not weights.failures
    assert weights.sigma < make_weights(topology, "lazy-metropolis").sigma - 0.01


def test_failures_name_the_part_of_the_assumption():
    (failure,) = make_weights(load_topology("ring"), "metropolis").failures
    assert "not positive semi-definite: its smallest eigenvalue is -0.3333" in failure
    apart = load_topology(nx.Graph([(0, 1), (2, 3)]), allow_disconnected=True)
    for rule in RULES:
        weights = make_weights(apart, rule)
        assert weights.sigma == 1
        assert ["not connected" in failure for failure in weights.failures] == [True]


@pytest.mark.parametrize(
    ("rule", "message"), [("metropolos", "did you mean metropolis"), ("fastest", "limited to")]
)
def test_rules_that_cannot_be_used(rule, message):
    with pytest.raises(InputError, match=message):
        make_weights(load_topology("ring", agents=500), rule)


@pytest.mark.parametrize(
    "text", [".75 .25 0\n.25 .65 .1\n0 .1 .9", ",c,a,b\nc,.9,0,.1\na,0,.75,.25\nb,.1,.25,.65"]
)
def test_a_matrix_file_gives_its_entries(weights_from, text):
    weights = weights_from(text)
    assert weights.on_links.tolist() == [0.25, 0.25, 0.1, 0.1]
    assert not weights.failures


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1.1 -.1 0\n-.1 1 .1\n0 .1 .9", "negative entry (W[a, b] = -0.1"),
        (".8 .1 .1\n.1 .8 .1\n.1 .1 .8", "no link (W[a, c] = 0.1"),
        (".5 .4 0\n.4 .5 .1\n0 .1 .9", "not doubly stochastic (row a sums to 0.9)"),
        (".5 .5 0\n.4 .5 .1\n0 .1 .9", "not doubly stochastic (column a sums to 0.9)"),
        (".5 .5 0\n.5 .5 0\n0 0 1", "sigma is 1, because its zeros cut the graph apart"),
        (".5 .5\n.5 .5", "the graph has 3 nodes"),
        ("a,b,z\n1,0,0\n0,1,0\n0,0,1", "unknown node 'z'"),
    ],
)
def test_a_matrix_file_that_breaks_the_assumption(weights_from, text, message):
    with pytest.raises(InputError, match=re.escape(message)):
        weights_from(text)


@pytest.mark.parametrize(
    ("matrix", "message"),
    [([[0.5, 0.5, 0], [0, 0.5, 0.5], [0.5, 0, 0.5]], "not symmetric"), ([[0, 1], [1, 0]], "-1")],
)
def test_a_matrix_file_that_circles_or_swings(tmp_path, matrix, message):
    np.savetxt(path := tmp_path / "w.txt", matrix)
    with pytest.raises(InputError, match=f"Assumption 2.*{message}"):
        make_weights(load_topology("ring", agents=len(matrix)), str(path))


@pytest.mark.parametrize("spec", ["ring", "path", "torus", "geometric", "small-world:2,0.3"])
def test_the_description_agrees_with_networkx(spec):
    for size in (1, 2, 9, 24, 61):
        topology = load_topology(spec, agents=size)
        facts = json.loads(json.dumps(describe(topology, make_weights(topology, "metropolis"))))
        assert facts["diameter"] == nx.diameter(topology.graph)
        assert facts["degree"]["mean"] == 2 * facts["edges"] / facts["nodes"]


def test_a_disconnected_graph_is_described():
    topology = load_topology(nx.Graph([(0, 1), (2, 3), (3, 4)]), allow_disconnected=True)
    facts = describe(topology, make_weights(topology, "lazy-metropolis"))
    assert (facts["component_sizes"], facts["diameter"], facts["sigma"]) == ([3, 2], None, 1)
