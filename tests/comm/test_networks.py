"""Late, lossy, one-way and changing networks, in one process. tests/ranks has them on several."""

import contextlib

import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mpi_dopbc
from mpi_dopbc.algorithms.catalogue import ALGORITHMS
from mpi_dopbc.arrays import batches

import network_transcriptions as plain
from instances import PLAIN, example, fitting, random_qp, saved
from network_transcriptions import ALL_FAULTS, FAULTS, LOPSIDED, Network
from support import read_csv, stop
from transcriptions import Game

QUICK = {"record_actions": True, "hindsight": False, "report": False}
PRINTED = {"step_scale": 1, "dual_max": 10}
RELAY = {"algorithm": "relay", "step": "constant", "step_scale": 1}


@pytest.fixture
def game(tmp_path):
    arrays = random_qp(1, rounds=60)
    game = Game(arrays, LOPSIDED.to_undirected())
    game.run = lambda graph, **more: mpi_dopbc.run(
        graph, **saved(tmp_path, arrays), **QUICK, **more
    )
    return game


def assert_follows(result, actions, network):
    assert_allclose(result.actions, actions, rtol=0, atol=1e-9)
    counts = network.counts()
    assert {key: result.summary["communication"][key] for key in counts} == pytest.approx(counts)


@pytest.mark.parametrize("method", [PRINTED, {"algorithm": PLAIN}], ids=["dopbc", "Plain"])
@pytest.mark.parametrize("faults", FAULTS, ids=str)
def test_dopbc_follows_the_rules_message_by_message(game, method, faults):
    result, network = (
        game.run(LOPSIDED, seed=3, **method, **faults),
        Network(LOPSIDED, seed=3, **faults),
    )
    assert_follows(result, plain.dopbc(game, network, 10), network)
    assert result.summary["communication"]["bytes"] == 8 * (game.d + game.m) * network.sent


@pytest.mark.parametrize("faults", [{"loss": 0.3}, {"asleep": 0.3}, ALL_FAULTS], ids=str)
def test_relay_keeps_the_newest_copy_of_each_block(game, faults):
    network = Network(LOPSIDED, **faults)
    assert_follows(game.run(LOPSIDED, **RELAY, **faults), plain.relay(game, network), network)


@pytest.mark.parametrize("delay", [0, 2, (0, 3)])
def test_relay_routes_along_directions(game, delay):
    routes, network = dict(nx.all_pairs_shortest_path(LOPSIDED)), Network(LOPSIDED, True, delay)
    result = game.run(LOPSIDED, directed=True, delay=delay, **RELAY)
    assert_follows(result, plain.relay(game, network, routes), network)
    assert result.summary["communication"]["bytes"] == 8 * game.T * (4 * game.d + 8 * game.m)


def test_relay_goes_round_a_slow_link(game):
    ring = nx.cycle_graph(5)
    nx.set_edge_attributes(ring, 0.05, "latency")
    ring.edges[0, 1]["latency"] = 0.65  # six rounds late, so that four hops are quicker
    network = Network(ring, delay=lambda t, j, i: 6 * ({i, j} == {0, 1}))
    routes = dict(nx.all_pairs_shortest_path(nx.restricted_view(ring, [], [(0, 1)])))
    result = game.run(ring, delay="links", round_seconds=0.1, **RELAY)
    assert_follows(result, plain.relay(game, network, routes), network)


@pytest.mark.parametrize("method", [PRINTED, {"algorithm": PLAIN}], ids=["dopbc", "Plain"])
def test_a_delay_comes_from_latency_and_bandwidth(game, method):
    """A message is 88 bytes, or 704 bits, which take 0.176 s at 4,000 bit/s."""
    ring = nx.cycle_graph(5)
    nx.set_edge_attributes(ring, {(i, (i + 1) % 5): i / 10 for i in range(5)}, "latency")
    network = Network(ring, delay=lambda t, j, i: 1 + (4 if abs(i - j) == 4 else min(i, j)))
    result = game.run(ring, delay="links", round_seconds=0.1, bandwidth=4000, **method)
    assert_follows(result, plain.dopbc(game, network, 10), network)
    assert result.summary["timing"]["virtual_seconds"] == pytest.approx(6)


@pytest.mark.parametrize(("method", "rule"), [(PRINTED, plain.dopbc), (RELAY, plain.relay)])
def test_outages_and_a_list_of_graphs(game, method, rule):
    graphs = [nx.Graph([(0, 1), (2, 3)]), nx.Graph([(1, 2), (3, 4)]), nx.cycle_graph(5)]

    def down(t, j, i):
        cut = ({i, j} == {1, 2} and 10 <= t <= 20) or ((j, i) == (3, 4) and t >= 50)
        return cut or not graphs[(t - 1) % 3].has_edge(j, i)

    network = Network(nx.cycle_graph(5), down=down, off=lambda t, i: i == 0 and 31 <= t <= 40)
    outages = ["2-1@10:20", "3>4@50:", "0@0.5min:39.5s"]
    result = game.run(graphs, outage=outages, round_seconds=1, **method)
    assert_follows(result, rule(game, network, *[10] * (rule is plain.dopbc)), network)
    marks = [(one["first"], one["last"]) for one in result.summary["conditions"]["outages"]]
    assert marks == [(10, 20), (50, 60), (31, 40)]


def test_draws_have_their_chances_and_each_link_may_have_its_own_loss(tmp_path):
    ring = nx.cycle_graph(4)
    nx.set_edge_attributes(ring, {(0, 1): 0.5, (1, 2): 0.1, (2, 3): 0}, "loss")
    options = {"loss": "links", "delay": "1:4", "asleep": 0.2, "rounds": 4000}
    mpi_dopbc.run(ring, out=tmp_path, **options, **QUICK)
    for row in read_csv(tmp_path / "links.csv"):
        loss = ring.edges[int(row["source"]), int(row["target"])].get("loss", 0)
        assert int(row["messages"]) == pytest.approx(4000 * 0.8, abs=100)
        assert int(row["delivered"]) == pytest.approx(4000 * 0.8 * (1 - loss) * 0.8, abs=120)
        assert 0 <= int(row["messages"]) - int(row["delivered"]) - int(row["lost"]) <= 4
        assert (float(row["mean_age"]), row["max_age"]) == (pytest.approx(2.5, abs=0.12), "4")


@pytest.mark.parametrize(
    "method",
    [{"algorithm": name} for name in ALGORITHMS]
    + [{"compress": "float32", "trigger": 0.1}, {"step": "distance"}]
    + [{"algorithm": name, "loss": 0, "asleep": 0} for name in ("relay", "relay-epochs")],
    ids=str,
)
def test_every_method_resumes_with_messages_in_flight(tmp_path, method):
    options = {"graph": LOPSIDED, "rounds": 45} | QUICK | ALL_FAULTS | fitting(method)
    stop(3, tmp_path, window=7, **options)
    resumed, unbroken = mpi_dopbc.run(resume=tmp_path, **options), mpi_dopbc.run(**options)
    assert np.array_equal(resumed.actions, unbroken.actions)
    assert resumed.summary["communication"] == unbroken.summary["communication"]
    assert resumed.summary.get("theorem") == unbroken.summary.get("theorem")


def test_push_sum_finds_the_exact_mean_where_averaging_does_not():
    options = {"graph": LOPSIDED, "problem": example("push_sum.py:Mean"), "rounds": 400} | QUICK
    options |= {"directed": True, "loss": 0.3, "delay": "0:4"}
    exact = mpi_dopbc.run(algorithm=example("push_sum.py:PushSum"), **options)
    averaged = mpi_dopbc.run(algorithm=PLAIN, **options)
    mean = np.random.default_rng(0).random(5).mean()
    assert_allclose(exact.actions[-1], mean, rtol=0, atol=1e-10)
    assert np.abs(averaged.actions[-1] - mean).max() > 1e-5


def test_relay_stays_near_the_optimum_of_the_abilene_week(corpus):
    week = {"graph": corpus / "abilene/links.csv", "data": corpus / "abilene/demands.csv"}
    faults = {"loss": 0.2, "delay": "0:2", "asleep": 0.1, "hindsight": False}
    assert (
        mpi_dopbc.run(problem="routing", algorithm="relay", **week, **faults).cost < 1.02 * 54.7027
    )


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"directed": True}, "dopbc assumes that W is doubly stochastic. "),
        ({"delay": 1, "loss": 0.1}, "in which they are sent, and that no message is lost. "),
        ({"algorithm": "sinha-vaze", "asleep": 0.1}, "every agent plays every round"),
        ({"algorithm": "relay-epochs", "outage": "0-1@2:3"}, "the graph does not change"),
        ({"algorithm": "sinha-vaze", "loss": 0.1}, "--loss has no effect"),
        ({"algorithm": "relay-epochs", "directed": True, "delay": 1}, None),
    ],
)
def test_a_method_names_the_assumptions_that_are_broken(options, words):
    warnings = mpi_dopbc.run(LOPSIDED, rounds=12, **QUICK, **options).summary["warnings"]
    assert [words in warning for warning in warnings] == ([True] if words else [])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"delay": 10**9}, "longer than the whole run"),
        ({"delay": "0:9999999", "rounds": 10**7}, "up to 9,999,999 rounds late.*shorter --delay"),
        ({"delay": "3:1"}, "A at most B"),
        ({"delay": 1.5}, "a whole number of rounds"),
        ({"delay": "links", "latency": 1}, "needs --round-seconds"),
        ({"delay": "links", "round_seconds": 1}, "ring gives no latencies"),
        ({"delay": "links", "round_seconds": 1e-9, "latency": 1}, "check its unit"),
        ({"delay": "links", "round_seconds": 1, "bandwidth": 1e-3}, "the bandwidth's unit"),
        ({"loss": 1}, "links or a probability"),
        ({"loss": "links"}, "gives no chance of loss"),
        ({"outage": "3"}, "must be AGENT@FIRST:LAST"),
        ({"outage": "3-5@1:2"}, "no link from 3 to 5"),
        ({"outage": "3-99@1:2"}, "unknown node '99'"),
        ({"outage": "3@5:2"}, "cannot end before it begins"),
        ({"outage": "3@1h:2h"}, "needs --round-seconds"),
        ({"outage": "3@9000:"}, "the run has 2,000 rounds"),
        ({"compress": "topk", "loss": 0.1}, "try --compress float32"),
    ],
)
def test_a_bad_network_is_refused(options, cause):
    with pytest.raises(mpi_dopbc.InputError, match=cause):
        mpi_dopbc.run(**options)


def test_traffic_is_kept_against_the_round(tmp_path):
    options = {"agents": 3, "rounds": 1200, "window": 500, "outage": "0-1@1:600", "latency": 0.5}
    stop(1, tmp_path, **options, **QUICK)
    mpi_dopbc.run(resume=tmp_path)
    rows = read_csv(tmp_path / "traffic.csv")
    assert (len(rows), rows[-1]["round"]) == (501, "1200")
    for t, sent, seconds in (map(float, row.values()) for row in rows):
        assert (sent, seconds) == (8 * 14 * (4 * t + 2 * max(0, t - 600)), t / 2)


@pytest.mark.parametrize("algorithm", ["dopbc", "relay", "yi2020-bandit", "yuan2022"])
def test_large_rows_go_in_pieces_with_the_same_result(monkeypatch, algorithm):
    options = {"graph": "erdos-renyi", "agents": 50, "problem": "tracking", "rounds": 8} | QUICK
    whole = mpi_dopbc.run(algorithm=algorithm, **options)
    monkeypatch.setattr("mpi_dopbc.comm.exchange.rows._TILE_ENTRIES", 700)
    monkeypatch.setattr("mpi_dopbc.algorithms.relaying.BATCH_ENTRIES", 700)
    monkeypatch.setattr("mpi_dopbc.algorithms.routes._DISTANCES", 700)
    monkeypatch.setattr(batches, "__defaults__", (700,))
    assert_allclose(
        mpi_dopbc.run(algorithm=algorithm, **options).actions, whole.actions, atol=1e-12
    )


@pytest.mark.parametrize(
    ("algorithm", "refused"), [("sinha-vaze", False), ("yi2020", False), ("dopbc", True)]
)
def test_each_method_states_its_own_need_of_memory(monkeypatch, algorithm, refused):
    """One belief for each of 200 agents is 1.3 MB."""
    monkeypatch.setattr("mpi_dopbc.runner.setup.MAX_BELIEF_BYTES", 10**6)
    refusal = pytest.raises(mpi_dopbc.InputError, match=r"2\.57 MB on a rank that hosts 200 agents")
    with refusal if refused else contextlib.nullcontext():
        assert (
            mpi_dopbc.run(
                problem="tracking", algorithm=algorithm, agents=200, rounds=2, **QUICK
            ).cost
            > 0
        )
