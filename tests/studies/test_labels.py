"""Methods with their own labels and options in one comparison."""

import json
import shlex
import tomllib

import pytest

import mpi_dopbc
from mpi_dopbc import InputError
from mpi_dopbc.cli import compare
from mpi_dopbc.cli.parser import Parser, given_options
from mpi_dopbc.results.report.charts.canvas import export, house_style
from mpi_dopbc.results.report.write import write_report
from mpi_dopbc.studies.comparison.options import from_file, from_flags, from_python

from instances import Still
from support import read_csv

QUICK = {"agents": 3, "rounds": 6, "hindsight": False, "report": False}
ODD = "_a/../b: $x^$ <i>&"


def asked(words):
    parser = Parser("compare", {}, "", reports=True)
    compare.configure(parser)
    return given_options(parser.parse(words), from_flags, from_file)


def test_own_options_win_and_each_row_is_the_single_run():
    halves = [[0.5, 0.25, 0.25], [0.25, 0.5, 0.25], [0.25, 0.25, 0.5]]
    methods = {
        "shared": "dopbc",
        "tuned": ("dopbc", {"step_scale": 3, "weights": halves}),
        "swept": (Still, {"set": {"share": [0.2, 0.4]}, "step_scale": None}),
    }
    study = mpi_dopbc.compare(algorithm=methods, step_scale=[1, 2], set={"share": 1}, **QUICK)
    singles = {
        "shared s=1.0": {"algorithm": "dopbc", "step_scale": 1},
        "shared s=2.0": {"algorithm": "dopbc", "step_scale": 2},
        "tuned": {"algorithm": "dopbc", "step_scale": 3, "weights": halves},
        "swept share=0.2": {"algorithm": Still, "set": {"share": 0.2}},
        "swept share=0.4": {"algorithm": Still, "set": {"share": 0.4}},
    }
    assert [group["label"] for group in study.summary["groups"]] == list(singles)
    costs = [mpi_dopbc.run(**options, **QUICK).cost for options in singles.values()]
    assert [row["cost"] for row in study.rows] == costs
    tuned = study.rows[2]
    assert (tuned["algorithm"], tuned["method"], tuned["step_scale"]) == ("tuned", "dopbc", 3)
    lines = {line.get_label(): line for line in study.figures["by_step_scale"].axes[0].lines}
    assert list(lines["shared"].get_ydata()) == costs[:2]
    assert list(lines["tuned"].get_ydata()) == [costs[2]] * 2


def test_a_label_stays_text_everywhere(tmp_path):
    methods = {ODD: "dopbc", "=1+1": "relay"}
    study = mpi_dopbc.compare(algorithm=methods, seed=[0, 1], out=tmp_path, **QUICK)
    rows = read_csv(tmp_path / "compare.csv")[::2]
    assert [row["algorithm"] for row in rows] == [ODD, "'=1+1"]
    assert [row["run"] for row in rows] == ["0001-_a____b___x____i__", "0003-_1_1"]
    assert r"\_a/../b: \$x\textasciicircum{}\$ \textless{}i\textgreater{}\& &" in study.latex()
    escaped = "_a/../b: $x^$ &lt;i&gt;&amp;"
    with house_style():
        assert escaped in export(study.figures["bytes"], "svg").decode()
    page = write_report(tmp_path, band="std")[0].read_text()
    assert (escaped in page, "<i>" in page) == (True, False)
    assert "its band is one sample standard deviation of the 2 seeds" in page


def test_a_file_has_a_table_for_each_label_and_finds_its_neighbours(tmp_path):
    (tmp_path / "mine.py").touch()
    (config := tmp_path / "study.toml").write_text(
        '[algorithm]\n"mine.py" = "yi2020"\n[algorithm.relay]\nstep-scale = [1, 2]\n'
        '[algorithm.Ours]\nmethod = "mine.py:Mine"\nset = {every = 4}\n'
    )
    assert asked(["--config", str(config)])["algorithm"] == {
        "mine.py": {"algorithm": ["yi2020"]},
        "relay": {"algorithm": ["relay"], "step_scale": [1, 2]},
        "Ours": {"algorithm": [f"{tmp_path}/mine.py:Mine"], "set.every": [4]},
    }
    assert asked(["--config", str(config), "--algorithm", "dopbc"]) == {"algorithm": ["dopbc"]}


def test_the_saved_command_and_resume_ask_for_the_same_methods(tmp_path, monkeypatch):
    methods = {
        'a "b" \\ 東': ("dopbc", {"dual_max": float("inf"), "compress": [None, "float32"]}),
        "c": ("relay-epochs", {"set": {"gain": [32, 64]}, "normalise": True}),
    }
    study = mpi_dopbc.compare(algorithm=methods, out=tmp_path, **QUICK)
    assert [row["status"] for row in study.rows] == ["finished"] * 4
    monkeypatch.chdir(tmp_path)
    words = shlex.split(study.summary["command"].partition("compare")[2])
    assert asked(words)["algorithm"] == from_python({"algorithm": methods})[0]["algorithm"]
    assert list(tomllib.loads((tmp_path / "methods.toml").read_text())) == ["algorithm"]
    grown = mpi_dopbc.compare(resume=tmp_path, seed=[0, 1])
    assert grown.rows[::2] == study.rows
    assert json.loads((tmp_path / "compare.json").read_text())["methods"]["c"]["set.gain"] == [
        32,
        64,
    ]


@pytest.mark.parametrize(
    ("methods", "cause"),
    [
        *(
            ({"A": ("relay", {name: 1})}, f"'A': {name} cannot be one method's own")
            for name in ("seed", "rounds", "param", "graph", "loss", "agents", "dynamic_regret")
        ),
        ({"A": ("relay", {"step_scal": 1})}, "'A': unknown option .* did you mean step_scale"),
        ({"A": ("relay", {"step_scale": -1})}, "'A': --step-scale must be"),
        ({"A": "dopbc", "B": (Still, {"set": {"shar": 1}})}, "'B': .* did you mean share"),
        ({"A": "rely"}, "'A': unknown algorithm"),
        ({"A": ["relay", "dopbc"]}, "'A': it must be an algorithm's name or class"),
        ({"a\nb": "relay"}, "label must be one line of text"),
        ({1: "relay"}, "label must be one line of text"),
        ({}, "needs at least one value"),
    ],
)
def test_a_bad_method_is_refused_under_its_label(tmp_path, methods, cause):
    with pytest.raises(InputError, match=cause):
        mpi_dopbc.compare(algorithm=methods, out=tmp_path / "grid", **QUICK)
    assert not (tmp_path / "grid").exists()
