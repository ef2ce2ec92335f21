import json

import networkx as nx
import numpy as np
import pytest

import mpi_dopbc
from mpi_dopbc.comm.transport.world import Channel
from mpi_dopbc.runner import stopwatch

from support import document, read_csv


def virtual_seconds(graph, **options):
    return mpi_dopbc.run(graph, rounds=50, **options).summary["timing"]["virtual_seconds"]


def test_equal_links_take_latency_plus_size_over_bandwidth_a_round():
    seconds = virtual_seconds("ring", agents=6, latency=0.02, bandwidth=1e6)
    assert seconds == pytest.approx(50 * (0.02 + 8 * 8 * (24 + 2) / 1e6))
    assert virtual_seconds("ring", agents=6) is None


def test_the_slowest_link_sets_the_pace_and_a_missing_latency_is_noted():
    graph = nx.path_graph(5)
    nx.set_edge_attributes(graph, {(0, 1): 0.001, (1, 2): 0.03, (2, 3): 0.002}, "latency")
    summary = mpi_dopbc.run(graph, rounds=50, latency="links").summary
    assert summary["timing"]["virtual_seconds"] == pytest.approx(50 * 0.03)
    assert "latency: 1 links have none, and got the median of the others" in summary["notes"]
    with pytest.raises(mpi_dopbc.InputError, match="gives no latencies"):
        mpi_dopbc.run("ring", latency="links")


def test_a_failed_link_costs_no_time_and_no_bytes():
    summary = mpi_dopbc.run("path", agents=2, rounds=2000, latency=1, link_failure=0.25).summary
    working = summary["communication"]["messages"] / 2
    assert working == pytest.approx(1500, abs=4 * (2000 * 0.25 * 0.75) ** 0.5)
    assert summary["timing"]["virtual_seconds"] == working
    assert summary["communication"]["bytes"] == 2 * working * 8 * 10
    assert summary["communication"]["decision_sharing_bytes"] == 2 * working * 8 * 6


def test_the_stopwatch_splits_known_times_and_leaves_out_the_warm_up(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(stopwatch, "perf_counter", lambda: now[0])
    watch = stopwatch.Stopwatch(range(1, 3001), 1, Channel(), np.zeros(0, int))
    waits = np.random.default_rng(0).lognormal(-7, 1, 3000)
    waits[:100] = 9
    watch.start()
    for t, wait in enumerate(waits, 1):
        watch.laps += (lap := now[0] + np.cumsum([0, 5e-5, 5e-5, 1e-5, wait, 0, 1e-4])).tolist()
        now[0] = lap[-1] + 5e-4 * (t % 10 == 0)
        if t % 10 == 0:
            watch.end_window()
        if t % 500 == 0:
            watch.end_stretch()
        if t == 1500:
            with watch.saving():
                now[0] += 7
    figures = watch.figures()
    assert (figures["timed_rounds"], figures["checkpoint_seconds"]) == (2900, pytest.approx(7))
    assert figures["loop_seconds"] == pytest.approx(now[0])
    for name, share in {"median": 0.5, "p90": 0.9, "p99": 0.99, "max": 1}.items():
        exact = np.quantile(waits[100:], share, method="inverted_cdf")
        assert figures[f"waiting_{name}"] == pytest.approx(exact, rel=0.01)
    for phase, each in {"compute": 2e-4, "posting": 1e-5, "environment": 5e-5}.items():
        assert figures[f"{phase}_seconds"] == pytest.approx(2900 * each)


@pytest.mark.launches
def test_links_and_ranks_of_a_ring_on_two_ranks(tmp_path):
    options = ["--agents", 8, "-T", 40, "--window", 20, "--sample-every", 20, "--no-report"]
    options += ["--timeline", "5:40"]
    summary = document(*options, "--out", tmp_path / "run", ranks=2)
    links, ranks = read_csv(tmp_path / "run/links.csv"), read_csv(tmp_path / "run/ranks.csv")
    each, traffic = 40 * 8 * 34, summary["communication"]
    assert [(row["messages"], row["bytes"]) for row in links] == [("40", str(each))] * 16
    assert sorted(row["scope"] for row in links) == ["same-host"] * 4 + ["same-rank"] * 12
    assert (traffic["bytes"], traffic["mpi_bytes"], traffic["host_bytes"]) == (
        16 * each,
        4 * each,
        0,
    )
    assert sum(summary["timing"]["breakdown"].values()) == pytest.approx(1)
    assert {row["transfer_seconds"] for row in links if row["scope"] == "same-rank"} == {""}
    assert traffic["decision_sharing_bytes"] == 16 * 40 * 8 * (4 + 2)
    records, actions, samples = 40 * (32 + 4 + 2), 40 * 16, 3 * (1 + 2 + 1 + 32)
    assert traffic["environment_bytes"] == 8 * (records + actions + samples + 2 * 2)
    for row in ranks:
        phases = [
            float(row[f"{p}_seconds"]) for p in ("compute", "posting", "waiting", "environment")
        ]
        assert min(phases) > 0
        assert sum(phases) < float(row["loop_seconds"]) <= summary["timing"]["loop_seconds"]
        _assert_the_lane_has_the_same_times(tmp_path / "run/timeline.json", row)


def _assert_the_lane_has_the_same_times(timeline, row):
    """The timeline's span is just the rounds after the warm-up, which ranks.csv adds up."""
    events = json.loads(timeline.read_text())["traceEvents"]
    (lane,) = (
        event["tid"] for event in events if event["args"].get("name") == f"rank {row['rank']}"
    )
    spans = [event for event in events if event["tid"] == lane and event["ph"] == "X"]
    arrows = [event for event in events if event["tid"] == lane and event["ph"] == "f"]
    assert [arrow["args"]["round"] for arrow in arrows] == list(range(5, 41))
    assert {span["args"]["round"] for span in spans} == set(range(5, 41))
    assert [span["ts"] + span["dur"] for span in spans[:-1]] == pytest.approx(
        [s["ts"] for s in spans[1:]], abs=1e-6
    )
    for phase in ("compute", "posting", "waiting"):
        names = (phase, "packing") if phase == "compute" else (phase,)
        total = sum(span["dur"] for span in spans if span["name"] in names) / 1e6
        assert total == pytest.approx(float(row[f"{phase}_seconds"]), abs=1e-6)


def test_labels_cannot_become_formulas(tmp_path):
    mpi_dopbc.run(nx.Graph([("=1+1", "@cmd")]), rounds=2, out=tmp_path / "run", report=False)
    labels = [row["source_label"] for row in read_csv(tmp_path / "run/links.csv")]
    assert labels == ["'=1+1", "'@cmd"]
