import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mpi_dopbc

import transcriptions as plain
from instances import GOLDEN_OPTIONS, golden_answers, random_qp, saved

KITE = nx.Graph([(0, 1), (1, 2), (2, 3), (1, 3), (3, 4)])


@pytest.fixture
def play(tmp_path):
    def play(arrays, graph=KITE, **options):
        options = {"step_scale": 1, "record_actions": True} | saved(tmp_path, arrays) | options
        return mpi_dopbc.run(graph, **options), plain.Game(arrays, graph)

    return play


@pytest.mark.parametrize("window", [1, 16])
def test_the_golden_run_is_reproduced(window):
    result, expected = mpi_dopbc.run(**GOLDEN_OPTIONS, window=window), golden_answers()
    for name in ("actions", "cost", "violation", "net_violation"):
        assert_allclose(getattr(result, name), expected[name], rtol=0, atol=1e-9)
    assert result.hindsight_cost == pytest.approx(expected["hindsight_cost"], abs=1e-6)
    assert result.regret == pytest.approx(expected["regret"], abs=1e-6)


@pytest.mark.parametrize("seed", range(8))
def test_dopbc_is_algorithm_1_on_random_graphs_blocks_and_constraints(play, seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(4, 9))
    graph = nx.connected_watts_strogatz_graph(n, 3, 0.5, seed=seed)
    arrays = random_qp(seed, rng.integers(1, 4, n), m=seed % 4)
    c, cap, deltas = rng.uniform(0.2, 0.8), rng.uniform(0.2, 3), []
    result, game = play(arrays, graph, step_exponent=c, dual_max=cap, sample_every=1)
    expected = plain.dopbc(game, lambda t: game.T**-c, cap, deltas=deltas)
    assert_allclose(result.actions, expected, atol=1e-12)
    assert_allclose(result.series["consensus_error"], deltas, atol=1e-9)
    g = np.array([game.g(t, a) for t, a in enumerate(expected, 1)])
    assert_allclose(result.violation, np.maximum(g, 0).sum(axis=0), atol=1e-10)
    assert_allclose(result.net_violation, np.maximum(g.sum(axis=0), 0), atol=1e-10)
    traffic = result.summary["communication"]
    assert traffic["messages"] == 2 * graph.number_of_edges() * game.T
    assert traffic["bytes"] == 8 * (game.d + game.m) * traffic["messages"]


@pytest.mark.parametrize(
    ("algorithm", "variant"),
    [("dopbc", {}), ("dopbc-rectified", {"rectified": True}), ("dopbc-bandit", {"bandit": True})],
)
@pytest.mark.parametrize("failure", [0, 0.3])
def test_variants_with_a_decaying_step_and_failing_links(play, algorithm, variant, failure):
    options = {"step": "decaying", "step_scale": 0.7, "dual_max": "inf", "link_failure": failure}
    result, game = play(random_qp(1), algorithm=algorithm, seed=5, **options)
    expected = plain.dopbc(game, lambda t: 0.7 / t**0.5, failure=failure, seed=5, **variant)
    assert_allclose(result.actions, expected, atol=1e-9)
    working = sum(np.count_nonzero(game.working_weights(t, failure, 5)) - 5 for t in range(1, 41))
    assert result.summary["communication"]["messages"] == working


@pytest.mark.parametrize("failure", [0, 0.3])
@pytest.mark.parametrize("graph", [KITE, nx.path_graph(5), nx.cycle_graph(5)])
def test_relay(play, graph, failure):
    result, game = play(random_qp(2), graph, algorithm="relay", link_failure=failure)
    assert result.violation.min() > 1
    assert_allclose(result.actions, plain.relay(game, failure), atol=1e-9)
    if not failure:  # every other agent's block once, and the dual with its sums on each link
        numbers = (game.N - 1) * game.d + 2 * graph.number_of_edges() * (2 * game.m + 1)
        assert result.summary["communication"]["bytes"] == 8 * numbers * game.T


@pytest.mark.parametrize("algorithm", ["yi2020", "yi2020-bandit"])
def test_yi(play, algorithm):
    result, game = play(random_qp(3, separable=True), algorithm=algorithm, step_exponent=0.4)
    assert_allclose(result.actions, plain.yi(game, 0.4, "bandit" in algorithm), atol=1e-9)
    assert result.summary["communication"]["bytes"] == 8 * game.m * 10 * game.T


def steepest_constraint_qp(**how):
    """The first constraint's gradient is the longest of all, so G is known: it is 12."""
    arrays = random_qp(4, **how)
    arrays["A"][:, 0], arrays["b"][:, 0] = 4, 6
    return arrays


def test_yuan(play):
    result, game = play(steepest_constraint_qp(separable=True), algorithm="yuan2022", step_scale=3)
    beta, eta = 3 / (2 * game.m * 12**2 * game.T**0.5), game.T**-0.5
    assert_allclose(result.actions, plain.yuan(game, beta, eta), atol=1e-12)
    assert result.summary["communication"]["bytes"] == 8 * game.d * 10 * game.T


def test_sinha_vaze(play):
    result, game = play(steepest_constraint_qp(), algorithm="sinha-vaze")
    assert_allclose(result.actions, plain.sinha_vaze(game, 12), atol=1e-12)
    assert result.summary["communication"]["messages"] == 0
