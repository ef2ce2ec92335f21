import pytest

import mpi_dopbc
from mpi_dopbc.comparison.table import MEANS, slope, summarise

from support import command, complaint, document, read_csv

GRID = ["compare", "--algorithm", "dopbc,yi2020", "relay", "--agents", 2, 4, "-T", 30, 60]
GRID += ["--seed", 0, 1, "--window", 20, "--no-report"]


def results(folder):
    names = ("algorithm", "agents", "rounds", "seed", "status", "cost", "violation", "bytes")
    return [[row[name] for name in names] for row in read_csv(folder / "compare.csv")]


@pytest.fixture(scope="module")
def grid(tmp_path_factory):
    folder = tmp_path_factory.mktemp("grid")
    return folder, command(*GRID, "--out", folder)


def test_a_slope_is_the_mean_of_each_seeds_fit_and_needs_positive_values():
    seeds = [[{"rounds": t, "v": 3 * t**power} for t in (10, 100, 5000)] for power in (0.4, 0.6)]
    assert slope(seeds, "v") == pytest.approx({"mean": 0.5, "spread": 0.02**0.5})
    assert slope(seeds[:1], "v") == {"mean": pytest.approx(0.4), "spread": None}
    for bad in (0.0, -1.0, None):
        seeds[1][0]["v"] = bad
        assert slope(seeds, "v") is None


def test_each_row_is_the_single_run_and_a_method_that_does_not_apply_is_skipped(grid):
    folder, done = grid
    rows = results(folder)
    assert len(rows) == 24
    assert {row[0] for row in rows if row[4] == "skipped"} == {"yi2020"}
    single = mpi_dopbc.run(algorithm="relay", agents=4, rounds=60, seed=1, window=20)
    assert rows[-1][:6] == ["relay", "4", "60", "1", "finished", repr(single.cost)]
    assert done.stdout.count("skipped: yi2020 needs separable") == 1
    assert "relay N=4" in done.stdout
    assert done.stdout.count(" slope ") == 4


def test_an_interrupted_grid_goes_on_where_it_stopped(tmp_path, grid):
    for words in ([*GRID, "--out"], ["compare", "--resume"], [*GRID, "--out"]):
        done = command(*words, tmp_path, "--max-seconds", 1e-6)
        assert done.returncode == 3
    assert f"compare --resume {tmp_path}" in done.stdout
    first = (tmp_path / "runs/0001-dopbc/summary.json").stat().st_mtime_ns
    assert "different comparison" in complaint(command("compare", "--out", tmp_path))
    assert document("compare", "--resume", tmp_path, "--no-report")["status"] == "finished"
    assert results(tmp_path) == results(grid[0])
    assert (tmp_path / "runs/0001-dopbc/summary.json").stat().st_mtime_ns == first


@pytest.mark.launches
def test_a_grid_under_mpirun_lets_spare_ranks_idle(tmp_path, grid):
    document(*GRID, "--out", tmp_path, ranks=3)
    for spread, alone in zip(results(tmp_path), results(grid[0]), strict=True):
        assert spread[:5] + spread[7:] == alone[:5] + alone[7:]
        assert float(spread[5] or 0) == pytest.approx(float(alone[5] or 0), rel=1e-9)


DIVERGING = """
import math
from mpi_dopbc import Box, Problem

class Logs(Problem):
    sets = [Box(0, 1)] * 2

    def cost(self, x, record):
        return sum(4 * value - math.log(value) for value in x)

    def cost_gradient(self, x, record):
        return 4 - 1 / x
"""


@pytest.mark.launches
@pytest.mark.parametrize("ranks", [1, 2])
def test_a_grid_goes_on_without_a_run_that_diverges(tmp_path, ranks):
    (tmp_path / "logs.py").write_text(DIVERGING)
    words = ["compare", "--problem", "logs.py:Logs", "--algorithm", "relay", "--no-hindsight"]
    words += ["--step", "constant", "--step-scale", 0.01, 100, 0.02, "-T", 20, "--out", "grid"]
    done = command(*words, ranks=ranks, cwd=tmp_path)
    assert done.returncode == 1
    rows = read_csv(tmp_path / "grid/compare.csv")
    assert [row["status"] for row in rows] == ["finished", "failed", "finished"]
    assert rows[2]["regret"] == ""  # --no-hindsight lasts
    for text in (rows[1]["note"], done.stdout, (tmp_path / "grid/report.html").read_text()):
        assert "the gradient is not finite" in text


def test_a_failed_seed_takes_the_others_with_it_and_like_names_stay_apart():
    def row(topology, seed, status="finished"):
        options = {"topology": topology, "algorithm": "dopbc", "rounds": 9, "seed": seed}
        return options | {"status": status} | dict.fromkeys(MEANS, 1.0)

    rows = [row(f"/data/{name}/g.txt", seed) for name in "ab" for seed in (0, 1)]
    groups = summarise([*rows, row("ring", 0), row("ring", 1, "failed")], ["topology", "seed"])
    assert [group["label"] for group in groups] == ["dopbc a/g.txt", "dopbc b/g.txt"]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["--topology", "ring", "rnig"], "did you mean ring"),
        (["--algorithm", "dopbc", "rely"], "did you mean relay"),
        (["--seeds", "0,x"], "--seed must be"),
    ],
)
def test_a_bad_grid_is_refused_before_any_run(tmp_path, words, cause):
    assert cause in complaint(command("compare", *words, cwd=tmp_path))
    assert not (tmp_path / "runs").exists()
