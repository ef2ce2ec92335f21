"""The scaling study: its design and arithmetic against closed forms, and the command itself."""

import json
import os
import subprocess
from types import SimpleNamespace

import pytest

from mpi_dopbc.cli.scale import _lines
from mpi_dopbc.errors import InputError
from mpi_dopbc.results.breakdown import FACTORS
from mpi_dopbc.results.overhead import PHASES
from mpi_dopbc.results.report.verdicts import judge_scaling
from mpi_dopbc.results.report.write import scaling_page, write_report
from mpi_dopbc.results.scaling import (
    CAUSES,
    FIRST_COLUMNS,
    ScalingFolder,
    Timing,
    by_kind,
    caveats,
    doubts,
    make_rows,
    tables,
)
from mpi_dopbc.settings import Settings
from mpi_dopbc.studies.scaling import ScalingOptions, design, split_round

from support import ROOT, command, complaint, document, read_csv


def cells(row):
    return list(tables(row)[0].values())


FAILS_WITH_FOUR_AGENTS = """
from mpi_dopbc import Agent

class Failing(Agent):
    def __init__(self, me):
        self.me = me
    def send(self, t):
        return None
    def act(self, t, inbox):
        if t == 3 and self.me.index == self.me.agents - 1 == 3:
            raise ValueError("out of order")
        return self.me.start[self.me.block]
    def update(self, t, feedback):
        pass
"""


def timing(seconds, dimension=64, ranks_per_core=1.0, disturbance=None):
    return Timing(1, ranks_per_core, dimension, 0.0, seconds, 0.5, 0.2, 0.3, None, disturbance)


def study_of(rows):
    names = dict.fromkeys(("algorithm", "problem", "topology", "options", "library"), "<b>x</b>")
    facts = {"format": 1, "status": "finished", "reason": None, "rounds": 9, "repeats": 1}
    return names | facts | {"rows": rows, "notes": []}


def test_weak_scaling_holds_both_the_agents_of_a_rank_and_the_length_of_a_belief():
    settings = Settings(agents=24, param={"block": 2}, rounds=5)
    series = design(ScalingOptions(settings), 6).series
    assert [(one.ranks, one.agents) for one in series["strong"]] == [(p, 24) for p in (1, 2, 4, 6)]
    for point in series["weak"]:
        model = point.set_up(settings).plan.model
        assert (len(model.sets), model.dimension) == (4 * point.ranks, 48)


def test_the_default_ranks_end_at_one_agent_a_rank():
    found = design(ScalingOptions(Settings(agents=3), kinds=["strong"]), 8)
    assert [point.ranks for point in found.points] == [3, 2, 1]
    with pytest.raises(InputError, match="8 ranks to time but only 3 agents"):
        design(ScalingOptions(Settings(agents=3), ranks=[2, 8]), 8)


def test_efficiency_follows_amdahls_law_from_the_fewest_ranks():
    def seconds(ranks):
        return 0.1 + 0.9 / ranks

    points = [(p, 16, [timing(seconds(p) * k) for k in (5, 0.5, 1)]) for p in (2, 4, 16)]
    strong = make_rows("strong", points)
    assert [row["efficiency"] for row in strong] == pytest.approx([1, 1.1 / 1.3, 1.1 / 2.5])
    assert (strong[0]["round_seconds_min"], strong[0]["round_seconds_max"]) == (0.275, 2.75)


def test_error_bars_reach_the_worst_and_the_best_ratio_of_two_timings():
    points = [(2, 8, list(map(timing, (9, 10, 11)))), (8, 8, list(map(timing, (4.5, 5, 5.5))))]
    for kind, work in (("strong", 1), ("weak", 4)):
        first, last = make_rows(kind, points)
        for end, ratio in (("_min", 9 / 5.5), ("", 2), ("_max", 11 / 4.5)):
            assert (first[f"speed_up{end}"], first[f"efficiency{end}"]) == (1, 1)
            assert last[f"speed_up{end}"] == pytest.approx(work * ratio)
            assert last[f"efficiency{end}"] == pytest.approx(work * ratio / 4)
    assert cells(make_rows("strong", points)[1])[6:8] == ["2.00 (1.64-2.44)", "50% (41-61%)"]


@pytest.mark.parametrize("spoilt", [0, 1])
@pytest.mark.parametrize(
    ("timings", "flag", "words"),
    [
        ([timing(1), timing(3), timing(5)], "noisy", "differ by 133%"),
        ([timing(3, disturbance="A quota.")], "disturbed", "A quota."),
    ],
)
def test_a_doubtful_study_says_so_first_and_gives_no_verdict(spoilt, timings, flag, words):
    rows = make_rows(
        "strong", [(1 + k, 8, timings if k == spoilt else [timing(3)]) for k in (0, 1)]
    )
    assert (rows[spoilt][flag], rows[1]["trusted"], rows[1]["efficiency"]) == (1, 0, 0.5)
    assert cells(rows[1])[6:8] == ["-", "-"]
    assert words in next(_lines(study_of(rows) | {"folder": "x"}))
    first, strong, _ = judge_scaling(by_kind(rows)).values()
    assert (words in first.evidence, strong.answer) == (True, "No verdict")


def test_one_slow_timing_among_five_is_no_noise():
    (row,) = make_rows("strong", [(1, 8, list(map(timing, (10, 10, 10, 11, 50))))])
    assert (row["noise"], row["noisy"]) == (0.1, 0)


def test_a_study_with_only_the_first_columns_has_a_page_with_its_speed_up(tmp_path):
    rows = make_rows("strong", [(1, 8, [timing(3)]), (2, 8, [timing(2)])])
    rows = [{name: row[name] for name in FIRST_COLUMNS} for row in rows]
    ScalingFolder(tmp_path).summary.write_text(json.dumps(study_of(rows)))
    (report,) = write_report(tmp_path)
    html = report.read_text("utf-8")
    assert all(text in html for text in ("75% efficient", "speed-up is 1.50", 'id="speed-up"'))


def test_a_problem_of_the_common_form_gets_a_method_that_solves_it():
    settings = Settings(problem="ridge", rounds=5)
    assert design(ScalingOptions(settings, choose_method=True), 2).settings.algorithm == "dogd"
    with pytest.raises(InputError, match="dopbc"):
        design(ScalingOptions(settings), 2)


def test_a_load_that_grows_and_a_crowded_row_are_pointed_out():
    points = [(p, 4 * p, [timing(p, 16 * p, p / 2)]) for p in (1, 2, 4)]
    rows = make_rows("weak", points)
    assert [row["efficiency"] for row in rows] == [1, 0.5, 0.25]
    assert [cells(row)[0] for row in rows] == ["1", "2", "* 4"]
    assert "2 ranks a core" in doubts(rows)[0]
    assert "4 times as many numbers" in caveats(study_of(rows))[0]
    assert judge_scaling(by_kind(rows))["Weak scaling"].answer == "50% efficient on 2 ranks"


def test_a_rank_that_ends_early_has_waited_for_the_environment():
    def rank(*seconds):
        names = (f"{phase}_seconds" for phase in PHASES)
        return SimpleNamespace(timing=dict(zip(names, seconds, strict=True), timed_rounds=5))

    shares = {"compute_share": 0.3, "neighbours_share": 0.2, "environment_share": 0.5}
    found = split_round([rank(4, 1, 0, 5), rank(2, 1, 2, 1)])
    assert found == pytest.approx(shares | {"round_seconds": 2})


def test_the_page_keeps_text_as_text_and_names_a_damaged_file(tmp_path):
    folder, study = ScalingFolder(tmp_path), study_of([])
    folder.summary.write_text(json.dumps(study))
    assert "&lt;b&gt;x" in (html := scaling_page(folder)[0])
    assert "<b>x" not in html
    folder.summary.write_text(json.dumps(study | {"rows": [{"scaling": "weak"}]}))
    with pytest.raises(InputError, match=r"scaling\.json is damaged"):
        scaling_page(folder)


@pytest.mark.launches
def test_a_study_times_real_exchanges_and_ends_in_one_report(tmp_path):
    options = "scale --agents 12 -T 20 --repeats 2 --out study"
    found = document(*options.split(), ranks=3, cwd=tmp_path)
    # On a ring each of several ranks sends its two outer rows, of d + 2 numbers.
    assert [
        tuple(row[key] for key in ("scaling", "ranks", "agents", "dimension", "mpi_bytes"))
        for row in found["rows"]
    ] == [
        (kind, p, 12 if kind == "strong" else 4 * p, 48, (p > 1) * p * 2 * 8 * 50)
        for kind in ("strong", "weak")
        for p in (1, 2, 3)
    ]
    assert [row["neighbours_share"] > 0 for row in found["rows"]] == [False, True, True] * 2
    folder = ScalingFolder(tmp_path / "study")
    assert json.loads(folder.summary.read_text()) == found
    assert [row["timings"] for row in read_csv(folder.table)] == ["2"] * 6
    repeats = read_csv(folder.timings)
    assert [row["repeat"] for row in repeats] == ["1", "2"] * 5  # the kinds share the largest run
    largest = sorted(float(row["round_seconds"]) for row in repeats if row["ranks"] == "3")
    assert largest == [found["rows"][-1][f"round_seconds_{end}"] for end in ("min", "max")]
    assert [node["ranks"] for node in found["platform"]["nodes"]] == [[0, 1, 2]]
    html = folder.report.read_text("utf-8")
    for row in found["rows"]:
        assert sum(row[f"breakdown_{cause}"] for cause in CAUSES) == pytest.approx(1)
        assert all(0 < row[f"{name}_efficiency"] <= 1 for name in FACTORS)
    assert all(text in html for text in ("load balance", found["platform"]["date"]))
    page = folder.report.read_bytes()
    folder.report.unlink()
    assert write_report(folder.path) == [folder.report]
    assert folder.report.read_bytes() == page


@pytest.mark.launches
def test_a_graph_of_one_size_has_strong_scaling_only(tmp_path):
    options = "scale --topology torus:3x3 -T 5 --repeats 1 --no-report"
    found = document(*options.split(), ranks=2, cwd=tmp_path)
    assert [(row["scaling"], row["ranks"]) for row in found["rows"]] == [
        ("strong", 1),
        ("strong", 2),
    ]
    assert "no weak scaling" in found["notes"][-1]


@pytest.mark.launches
def test_a_fault_wakes_the_sleeping_ranks_and_keeps_the_timings_so_far(tmp_path):
    (tmp_path / "mine.py").write_text(FAILS_WITH_FOUR_AGENTS)
    options = "scale --algorithm mine.py:Failing --agents 6 -T 99 --scaling weak --out study"
    assert "out of order" in complaint(command(*options.split(), ranks=3, cwd=tmp_path), status=1)
    assert [row["ranks"] for row in read_csv(tmp_path / "study/scaling.csv")] == ["3"]


@pytest.mark.launches
def test_a_study_that_runs_out_of_time_says_so(tmp_path):
    done = command("scale", "--max-seconds", "1e-9", "--no-report", ranks=2, cwd=tmp_path)
    assert done.returncode == 3, done.stderr
    assert "stopped by --max-seconds" in done.stdout


@pytest.mark.parametrize(
    ("ranks", "cause"), [([], "needs several ranks"), ([1, 4], "launch it with mpirun -n 4")]
)
def test_ranks_that_the_job_lacks_are_refused(ranks, cause):
    with pytest.raises(InputError, match=cause):
        design(ScalingOptions(Settings(), ranks=ranks), 1)


def test_the_batch_script_passes_on_the_options_and_the_status(tmp_path):
    (srun := tmp_path / "srun").write_text('#!/bin/sh\nprintf "%s\\n" "$@"\nexit 3\n')
    srun.chmod(0o755)
    done = subprocess.run(
        ["bash", ROOT / "hostfiles/scaling.sbatch", "--topology", "a b.txt"],
        env={"PATH": f"{tmp_path}:{os.environ['PATH']}", "SLURM_JOB_ID": "7"},
        capture_output=True,
        text=True,
    )
    words = ["scale", "--out", "runs/scale-7", "--topology", "a b.txt"]
    assert (done.returncode, done.stdout.splitlines()[-5:]) == (3, words)
