"""Each round's own links and weights, and several exchanges in a round."""

import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mpi_dopbc
from mpi_dopbc import Agent, Box, InputError, Problem, RunError

import network_transcriptions as plain
from instances import PLAIN, ROWS, random_qp, saved
from network_transcriptions import LOPSIDED, Network
from support import stop
from transcriptions import Game

QUICK = {"record_actions": True, "hindsight": False, "report": False}
ARRAYS = random_qp(1, rounds=20)
GAME = Game(ARRAYS, LOPSIDED.to_undirected())
METHODS = {
    "dopbc": {"step_scale": 1, "dual_max": 10},
    "Plain": {"algorithm": PLAIN},
    "Rows": {"algorithm": ROWS},
}
EDGES = list(LOPSIDED.edges)
PHASES = [EDGES[:5], EDGES[3:], EDGES[::3]]


def changing(directed):
    """Return the graphs of three rounds, and the transcription's `down` for them."""
    graphs = [nx.empty_graph(5, nx.DiGraph if directed else nx.Graph) for _ in PHASES]
    for graph, edges in zip(graphs, PHASES, strict=True):
        graph.add_edges_from(edges)
    return graphs, lambda t, j, i: not graphs[(t - 1) % 3].has_edge(j, i)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "faults",
    [
        {"round_weights": True},
        {"round_weights": True, "directed": True, "delay": (0, 3), "asleep": 0.2},
        {"exchanges": 3},
        {"exchanges": 2, "round_weights": True, "delay": (0, 2), "loss": 0.3, "asleep": 0.2},
    ],
    ids=lambda faults: "-".join(faults),
)
def test_the_methods_follow_the_transcription(tmp_path, method, faults):
    graphs, down = changing(faults.get("directed", False))
    network = Network(LOPSIDED, down=down, **faults)
    result = mpi_dopbc.run(graphs, **saved(tmp_path, ARRAYS), **METHODS[method], **faults, **QUICK)
    assert_allclose(result.actions, plain.dopbc(GAME, network, 10), rtol=0, atol=1e-9)
    assert result.summary["communication"].items() >= network.counts().items()


def test_k_exchanges_are_one_with_the_kth_power_of_w_at_k_times_the_bytes_and_the_time():
    options = {"rounds": 30, "step_scale": 1, "latency": 0.01} | QUICK
    power = np.linalg.matrix_power(plain.lazy_metropolis(nx.cycle_graph(6)), 3)
    thrice, once = (mpi_dopbc.run("ring", agents=6, exchanges=k, **options) for k in (3, 1))
    powered = mpi_dopbc.run(nx.complete_graph(6), weights=power, **options)
    assert_allclose(thrice.actions, powered.actions, rtol=0, atol=1e-12)
    traffic, single = (one.summary["communication"] for one in (thrice, once))
    assert traffic["bytes"] == 3 * single["bytes"]
    assert traffic["decision_sharing_bytes"] == single["decision_sharing_bytes"]
    assert thrice.summary["timing"]["virtual_seconds"] == pytest.approx(30 * 3 * 0.01)


class Numbers(Problem):
    """Agent i starts at the number i."""

    def __init__(self, agents):
        self.sets, self.start = [Box(0, agents)] * agents, np.arange(agents)

    def cost(self, x, record):
        return x @ x


class Gossip(Agent):
    def __init__(self, me):
        self.me, self.x = me, me.start[me.block]

    def send(self, t):
        return self.x

    def act(self, t, inbox):
        links = self.me.at(t)
        assert tuple(message.sender for message in inbox) == links.in_neighbours
        by_hand = links.weights[self.me.index] * self.x
        by_hand += sum(links.weights[message.sender] * message.value for message in inbox)
        self.x, self.links = inbox.average(), links
        assert_allclose(self.x, by_hand)
        return self.x

    def update(self, t, feedback):
        pass


def test_one_peer_exponential_averages_exactly_in_four_rounds_with_its_own_weights():
    options = {"directed": True, "weights": "in-degree", "algorithm": Gossip, "rounds": 4} | QUICK
    own, union = (
        mpi_dopbc.run("one-peer-exponential", Numbers, round_weights=flag, **options).actions
        for flag in (True, False)
    )
    assert own[3].tolist() == [7.5] * 16
    assert np.ptp(own[2]) > 0
    assert np.ptp(union[3]) > 1


class PushSum(Gossip):
    def __init__(self, me):
        self.me, self.mass = me, np.r_[me.start[me.block], 1.0]

    def send(self, t):
        self.mass = self.mass / (1 + len(self.me.at(t).out_neighbours))
        return self.mass

    def act(self, t, inbox):
        self.mass = self.mass + sum(message.value for message in inbox)
        return self.mass[:1] / self.mass[1]


def test_textbook_push_sum_finds_the_mean_though_links_fail():
    options = {"agents": 8, "directed": True, "link_failure": 0.3, "rounds": 120} | QUICK
    result = mpi_dopbc.run("exponential", Numbers, algorithm=PushSum, **options)
    assert_allclose(result.actions[-1], 3.5, rtol=1e-12)


def matchings():
    """Return the two perfect matchings of a ring of 6, as graphs and as matrices."""
    graphs = [nx.Graph([(i, (i + 1) % 6) for i in range(first, 6, 2)]) for first in (0, 1)]
    return graphs, [(np.eye(6) + nx.to_numpy_array(graph, range(6))) / 2 for graph in graphs]


def test_a_list_of_matrices_is_taken_in_turn_and_must_not_change_on_resuming(tmp_path):
    (graphs, matrices), options = matchings(), {"rounds": 12, "agents": 6} | QUICK
    ruled = mpi_dopbc.run(graphs, weights="metropolis", round_weights=True, **options)
    for graph, weights in (graphs, matrices), ("ring", np.array(matrices)):
        listed = mpi_dopbc.run(graph, weights=weights, **options)
        assert_allclose(listed.actions, ruled.actions, rtol=0, atol=1e-12)
    options |= {"problem": Numbers, "algorithm": Gossip, "window": 5}
    stop(1, tmp_path / "run", weights=matrices, **options)
    with pytest.raises(InputError, match="its weights changed"):
        mpi_dopbc.run(resume=tmp_path / "run", weights=matrices[::-1], **options)
    resumed = mpi_dopbc.run(resume=tmp_path / "run", weights=matrices, **options)
    expected = np.linalg.matrix_power(matrices[1] @ matrices[0], 6) @ np.arange(6)
    assert_allclose(resumed.actions[-1], expected)


@pytest.mark.parametrize(
    ("graph", "chance", "warned"),
    [("complete", 0.9, True), ("complete", 0.2, False), ("ring", 0.4, False)],
)
def test_weights_that_failures_leave_thin_are_warned_of(graph, chance, warned):
    warnings = mpi_dopbc.run(topology=graph, agents=16, rounds=5, link_failure=chance).summary[
        "warnings"
    ]
    assert any("Add --round-weights" in line for line in warnings) == warned


def test_the_weights_of_all_links_together_are_warned_of():
    graphs, _ = matchings()
    union, own = (mpi_dopbc.run(graphs, rounds=5, round_weights=flag) for flag in (False, True))
    assert any("50% of them work" in line for line in union.summary["warnings"])
    assert not any("--round-weights" in line for line in own.summary["warnings"])
    (idle,) = mpi_dopbc.run(rounds=5, round_weights=True).summary["warnings"]
    assert idle == "--round-weights has no effect, since the same links work in every round"


class Twice(Gossip, exchanges=2):
    pass


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"weights": matchings()[1] * 2}, "4 matrices, but the graph repeats after 2 rounds"),
        ({"weights": matchings()[1][::-1]}, r"weights\[0\] has weight on the link from 0 to 5"),
        ({"weights": [matchings()[1][0], 2 * np.eye(6)]}, r"weights\[1\]: .* sums to 2"),
        ({"weights": "fastest", "round_weights": True}, "needs a rule that goes by degrees"),
        ({"algorithm": Twice, "exchanges": 3}, "has 2 exchanges in a round"),
        ({"algorithm": "relay-epochs", "exchanges": 2}, "has 1 exchange in a round"),
        ({"exchanges": 0}, "--exchanges must be"),
    ],
)
def test_what_cannot_work_is_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        mpi_dopbc.run(matchings()[0], rounds=5, **options)


def test_a_failing_reply_names_its_line():
    class Broken(Twice):
        def reply(self, t, inbox):
            return self.me.at(t - 1)

    with pytest.raises(RunError, match=r"agent 0, round 1: reply failed: me.at takes .*line \d+"):
        mpi_dopbc.run(problem=Numbers, algorithm=Broken, rounds=5)
