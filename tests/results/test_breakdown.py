"""The attribution of time, on the readings of a simulated job whose every delay is known."""

import json

import networkx as nx
import numpy as np
import pytest

from mpi_dopbc.comm.links import Links
from mpi_dopbc.results import breakdown, trace
from mpi_dopbc.results.breakdown import Breakdown, ideal_lengths, shares
from mpi_dopbc.results.timeline import Timeline
from mpi_dopbc.results.trace import CAME, Layout, Stretch, pack
from mpi_dopbc.results.transfers import Clocks, Transfers

PAIR = nx.path_graph(2)


def simulate(graph, work, latency=0.0, packing=0.0, draw=0.0, window=10, delay=0, ahead=True):
    """Play a job in which `work[t, rank]` follows each step's wait, and return its readings.

    `latency` is one number, or a matrix by sender and receiver. Rank 0 draws for `draw` a round.
    """
    steps, ranks = work.shape
    latency, graph = np.broadcast_to(latency, (ranks, ranks)), graph.to_directed()
    pairs = Links(np.array(graph.edges), np.zeros(0), np.arange(ranks)).rank_pairs
    now, laps = np.zeros(ranks), np.zeros((ranks, steps, 7))
    arrivals = np.tile([0, np.nan, np.nan], (len(pairs), steps, 1))
    events, times, feedback, replies = [], [], {}, {}

    def meet(meeting, first, done, until=0.0):
        events.append((meeting, first + 1, done))
        times.append(np.c_[now, np.maximum(now, until)])
        now[:] = times[-1][:, 1]

    def order(first, done):
        if first < steps:
            now[0] += draw * window
            feedback[first] = now[0] + latency[0] * (np.arange(ranks) > 0)
            meet(trace.FEEDBACK_SENT, first, done)

    def take_in(first, done):
        meet(trace.REPLIES_AWAITED, first, done, replies[first] * (np.arange(ranks) == 0))

    order(0, 0)
    for first in range(0, steps, window):
        meet(trace.FEEDBACK_AWAITED, first, first, feedback[first])
        if ahead:
            order(first + window, first)
        for t in range(first, done := first + window):
            laps[:, t, :2], laps[:, t, 2:5] = now[:, None], now[:, None] + packing
            for pair, (sender, receiver) in enumerate(pairs if t >= delay else ()):
                came = max(
                    laps[sender, t - delay, 3] + latency[sender, receiver], laps[receiver, t, 3]
                )
                arrivals[pair, t] = t - delay + 1, came, came - laps[receiver, t, 3]
                laps[receiver, t, 4] = max(laps[receiver, t, 4], came)
            laps[:, t, 5] = laps[:, t, 4]
            now[:] = laps[:, t, 6] = laps[:, t, 5] + work[t]
        replies[first] = (now + latency[:, 0])[1:].max()
        meet(trace.REPLY_SENT, first, done)
        if first >= window * ahead:
            take_in(first - window * ahead, done)
        if not ahead:
            order(done, done)
    meet(trace.ALL_AWAITED, 0, steps, now.max())

    layout, times = Layout(1, steps, np.array(events)), np.stack(times, axis=1)
    parts = [
        pack((0, now[rank]), laps[rank], times[rank], arrivals[pairs[:, 1] == rank])
        for rank in range(ranks)
    ]
    return Stretch.unpack(layout, pairs, ranks, np.concatenate(parts))


def charged(*stretches, has_agents=None):
    found = Breakdown(np.ones(len(stretches[0].spans), bool) if has_agents is None else has_agents)
    for stretch in stretches:
        found.add(stretch)
    return found, shares(found.seconds | {"checkpoint": 0})


def steady(*milliseconds, steps=400):
    return np.tile(milliseconds, (steps, 1)) / 1e3


def by_other_clocks(stretch, offsets, drift=0.0):
    """Return the readings as clocks would give them that are ahead, and gain on rank 0's."""
    rates = 1 + drift * (offsets != 0)
    arrivals, receivers = stretch.arrivals.copy(), stretch.pairs[:, 1, None]
    arrivals[..., CAME] = arrivals[..., CAME] * rates[receivers] + offsets[receivers]
    spans, laps, events = ((part.T * rates + offsets).T for part in stretch[2:5])
    return stretch._replace(spans=spans, laps=laps, events=events, arrivals=arrivals)


@pytest.mark.parametrize(("window", "ahead"), [(1, True), (4, True), (40, True), (4, False)])
@pytest.mark.parametrize(
    ("job", "expected", "slowest"),
    [
        ({"work": steady(10, 30)}, {"compute": 2 / 3, "imbalance": 1 / 3}, 1),
        ({"work": steady(10, 10), "draw": 0.01}, {"compute": 0.5, "environment": 0.5}, None),
        ({"work": steady(10, 10), "packing": 0.03}, {"compute": 0.25, "packing": 0.75}, None),
    ],
    ids=["slow rank", "slow feedback", "large messages"],
)
def test_each_delay_lands_in_its_own_share(job, expected, slowest, window, ahead):
    found, found_shares = charged(simulate(PAIR, **job, window=window, ahead=ahead))
    assert found_shares == pytest.approx(dict.fromkeys(found_shares, 0) | expected, abs=1e-9)
    assert found.slowest_rank() == slowest


def test_ranks_that_take_turns_to_wait_for_a_link_are_not_out_of_balance():
    work = steady(0.01, 0.01)
    work[0, 1] = 0.004  # which puts them out of step for good
    assert charged(simulate(PAIR, work, latency=0.005))[1]["transfer"] > 0.99


def test_a_slow_rank_hides_a_slow_link():
    found, found_shares = charged(simulate(PAIR, steady(0, 20), latency=0.005))
    assert (found_shares["imbalance"], found_shares["transfer"]) == pytest.approx(
        (0.5, 0), abs=0.01
    )
    assert found.slowest_rank() == 1


def test_a_delay_of_k_hides_the_link_k_plus_one_times():
    found, _ = charged(simulate(PAIR, steady(0, 0), latency=0.005, delay=4, window=400))
    assert found.seconds["transfer"] == pytest.approx(400 * 0.005 / 5, rel=0.02)


def test_an_environment_rank_costs_only_what_the_agents_cannot_hide():
    graph, has_agents = nx.Graph([(1, 2)]), np.array([False, True, True])
    for draw, expected in (0.008, 0), (0.04, 0.75):
        stretch = simulate(graph, steady(0, 10, 10), draw=draw, window=2)
        found = charged(stretch, has_agents=has_agents)[1]
        assert (found["environment"], found["transfer"]) == pytest.approx((expected, 0), abs=0.01)


def test_the_factors_of_ranks_that_work_in_turns():
    work = np.tile([[0.03, 0.0], [0.0, 0.01]], (200, 1))
    found, _ = charged(simulate(PAIR, work, window=400))
    factors = {"load_balance": 2 / 3, "serialisation": 3 / 4, "transfer": 1}
    assert found.factors() == pytest.approx(factors)
    found, _ = charged(simulate(PAIR, steady(10, 10), latency=0.01, window=400))
    assert found.factors() == pytest.approx(dict.fromkeys(factors, 1) | {"transfer": 0.5}, abs=0.01)


@pytest.mark.parametrize("seed", range(12))
def test_the_replay_is_the_same_job_without_latency_whatever_the_clocks_say(seed):
    rng, ranks = np.random.default_rng(seed), 3 + seed % 4
    graph = nx.gnp_random_graph(ranks, 0.5, seed, directed=True)
    graph.add_edge(0, 1)
    job = {"work": rng.exponential(0.01, (24, ranks)), "packing": 1e-3, "delay": seed % 3}
    job |= {"window": int(rng.choice([1, 3, 8])), "ahead": seed % 2 == 0}
    measured = simulate(graph, **job, draw=0.004, latency=rng.exponential(0.01, (ranks, ranks)))
    expected = [simulate(graph, **job, draw=draw).spans.max() for draw in (0, 0.004)]
    assert ideal_lengths(by_other_clocks(measured, rng.normal(size=ranks))) == pytest.approx(
        expected
    )


def test_stalls_are_charged_rightly_though_few_stretches_can_be_replayed(monkeypatch):
    ticks = iter(np.arange(100) * 0.1)  # so a replay seems to take a tenth of a second
    monkeypatch.setattr(breakdown, "perf_counter", lambda: next(ticks))
    works = [steady(0.1, 0.1) for _ in range(5)]
    works[2][7, 1] = 0.2  # which the ranks' totals show
    works[4][7, 1] = works[4][99, 0] = 2  # and which they do not
    found, _ = charged(*(simulate(PAIR, work, latency=1e-4, window=400) for work in works))
    assert next(ticks) == pytest.approx(0.4)  # the first and the last were replayed
    assert found.seconds["transfer"] == pytest.approx(5 * 0.04, rel=0.02)
    assert found.seconds["imbalance"] == pytest.approx(0.1 + 2, rel=0.01)


def measured_clocks(stretch, offsets, drift):
    clocks = Clocks(len(offsets))
    for moment in (0, stretch.spans[0, 1]):
        clocks.add(moment, offsets + moment * drift * (offsets != 0), 1e-5 * (offsets != 0))
    return clocks


def test_each_links_time_is_found_though_the_clocks_differ_and_drift():
    latency, offsets = np.array([[0, 5, 1], [7, 0, 0], [2, 0, 0]]) / 1e3, np.array([0, 1.0, 0])
    work = np.random.default_rng(0).exponential(0.004, (400, 3))
    stretch = simulate(nx.star_graph(2), work, latency)
    transfers = Transfers(stretch.pairs)
    transfers.add(by_other_clocks(stretch, offsets, drift=1e-3))
    rows = transfers.medians(measured_clocks(stretch, offsets, drift=1e-3))
    found = {tuple(row["ranks"]): row["transfer_seconds"] for row in rows}
    assert found == pytest.approx(
        {ends: latency[ends] for ends in [(0, 1), (1, 0), (0, 2), (2, 0)]}
    )
    assert [row["clock_error_seconds"] for row in rows] == [1e-5, 0, 1e-5, 0]


def test_a_link_whose_receiver_never_waits_has_no_time_rather_than_a_wrong_one():
    stretch = simulate(PAIR, steady(0, 20), latency=0.001, window=400)
    stretch.arrivals[:, 0, CAME] = np.nan  # in the first step both wait
    transfers = Transfers(stretch.pairs)
    transfers.add(stretch)
    (row,) = transfers.medians(measured_clocks(stretch, np.zeros(2), 0))
    assert (row["ranks"], row["transfer_seconds"]) == ([1, 0], pytest.approx(0.001))


def test_the_timeline_has_aligned_arrows_and_names_its_checkpoints(tmp_path):
    stretch = simulate(PAIR, steady(1, 1, steps=20), latency=0.005, ahead=False)
    offsets = np.array([0, 9.0])
    timeline = Timeline(range(8, 14), 1, stretch.pairs)
    timeline.add(by_other_clocks(stretch, offsets))
    saves = [np.zeros((0, 2)), np.array([[stretch.laps[1, 9, 6], stretch.laps[1, 10, 0]]]) + 9]
    timeline.write(tmp_path / "t.json", ["a", "b"], measured_clocks(stretch, offsets, 0), saves)
    events = json.loads((tmp_path / "t.json").read_text())["traceEvents"]
    assert {event["args"]["round"] for event in events if event["ph"] == "X"} == set(range(8, 14))
    starts, ends = ([event["ts"] for event in events if event["ph"] == kind] for kind in "sf")
    assert (len(ends), np.median(np.subtract(ends, starts))) == (12, pytest.approx(5000))
    assert [event["args"]["round"] for event in events if event["name"] == "checkpoint"] == [11]
