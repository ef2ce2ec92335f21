"""A comparison that gains seeds, values or methods."""

import json
import shutil
from functools import partial

import networkx as nx
import numpy as np
import pytest

import mpi_dopbc
from mpi_dopbc import Box, InputError, Problem, RunError
from mpi_dopbc.results.report.write import write_report

from instances import Still

QUICK = {"rounds": 6, "hindsight": False, "report": False}
SMALL = QUICK | {"algorithm": {"A": ("relay", {"step_scale": 2})}, "agents": 3, "seed": [1, 2]}


def numbers(study):
    return [row | {"run": None, "loop_seconds": None} for row in study.rows]


def written(folder):
    return {path: path.stat().st_mtime_ns for path in folder.glob("runs/*/*")}


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    return mpi_dopbc.compare(**SMALL, out=tmp_path_factory.mktemp("small")).folder


@pytest.fixture
def small(original, tmp_path):
    return shutil.copytree(original, tmp_path / "small")


def test_only_new_runs_are_done_and_the_results_are_those_of_a_fresh_study(small):
    methods = {"B": "dopbc", "renamed": SMALL["algorithm"]["A"]}
    larger = SMALL | {"algorithm": methods, "seed": [2, 0, 1], "loss": [0.3, 0]}
    before = written(small)
    with pytest.raises(RunError, match="stopped by --max-seconds after 3 runs"):
        mpi_dopbc.compare(**larger, out=small, max_seconds=1e-9)
    with pytest.raises(InputError, match="is not finished"):
        write_report(small)
    grown, fresh = mpi_dopbc.compare(resume=small), mpi_dopbc.compare(**larger)
    assert before.items() <= written(small).items()
    assert len(list(small.glob("runs/*"))) == len(fresh.rows) == 12
    assert numbers(grown) == numbers(fresh)
    assert grown.latex(columns=["cost", "bytes"]) == fresh.latex(columns=["cost", "bytes"])
    np.testing.assert_equal(grown.curves, fresh.curves)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"seed": [0, 1]}, "has runs of 'A' with --seed 2"),
        ({"algorithm": {"A": ("relay", {"step_scale": 3})}}, "with --step-scale 2"),
        ({"loss": [0.1, 0.2]}, "with --loss 0"),
        ({"param": {"noise": 0.3}}, "with no --param noise"),
        ({"dynamic_regret": True}, "with no --dynamic-regret"),
        ({"hindsight": True}, "began with --no-hindsight"),
    ],
)
def test_a_changed_setting_is_refused_by_name_and_nothing_is_touched(small, change, cause):
    before = {path: path.read_bytes() for path in small.glob("*.json")}
    with pytest.raises(InputError, match=cause):
        mpi_dopbc.compare(**SMALL | {"seed": [1, 2, 3]} | change, out=small)
    assert {path: path.read_bytes() for path in small.glob("*.json")} == before


def test_a_changed_file_is_refused_also_if_it_came_with_the_growth(small, tmp_path):
    (links := tmp_path / "links.txt").write_text("0 1\n1 2\n")
    mpi_dopbc.compare(["ring", links], resume=small)
    links.write_text("0 1\n0 2\n")
    with pytest.raises(InputError, match=r"links\.txt has changed"):
        mpi_dopbc.compare(resume=small, seed=[1, 2, 3])


def test_an_object_keeps_its_runs_when_a_namesake_comes_before_it(tmp_path):
    options, ring = QUICK | {"algorithm": "dopbc", "out": tmp_path}, nx.cycle_graph(4)
    mpi_dopbc.compare(ring, **options)
    rows = mpi_dopbc.compare([nx.path_graph(4), ring], **options).rows
    assert [(row["run"], row["messages"]) for row in rows] == [
        ("0002-dopbc", 36),
        ("0001-dopbc", 48),
    ]


class Shaped(Still):
    def __init__(self, me, shape):
        super().__init__(me, abs(shape(0.5)))


def test_objects_of_other_libraries_are_not_mistaken_for_each_other(tmp_path):
    def go(out, *shapes):
        options = {"algorithm": Shaped, "set": {"shape": list(shapes)}, "agents": 2}
        return mpi_dopbc.compare(**options, **QUICK, out=tmp_path / out)

    go("a", np.sin)
    with pytest.raises(InputError, match=r"set\.shape sin has changed"):
        go("a", np.cos)
    go("b", partial(min, 0.1))
    assert [row["run"][:4] for row in go("b", partial(min, 0.2), partial(min, 0.1)).rows] == [
        "0002",
        "0001",
    ]
    go("c", np.poly1d([0.1]))
    with pytest.raises(InputError, match="cannot be told from another"):
        go("c", np.poly1d([0.2]), np.poly1d([0.1]))


def test_changed_data_outside_a_class_is_never_passed_over(tmp_path):
    tuning, price = {"share": 0.1}, tmp_path / "price"

    class Tuned(Still):
        def __init__(self, me):
            super().__init__(me, tuning["share"])

    class Priced(Problem):
        sets = (Box(0, 1),) * 2

        def cost(self, x, record):
            return float(price.read_text()) * x.sum()

    def go(seeds):
        options = {"problem": Priced, "algorithm": Tuned, "seed": range(seeds)}
        return mpi_dopbc.compare(**options, **QUICK, out=tmp_path / "grid").summary

    price.write_text("1")
    go(1)
    assert "warnings" not in go(2)
    tuning["share"] = 0.2
    assert "the algorithm Tuned, or data that it" in go(3)["warnings"][0]
    price.write_text("2")
    with pytest.raises(InputError, match=r"no runs can be added .* its cost changed"):
        go(4)


def test_under_another_python_a_class_is_known_by_its_text(tmp_path):
    def go(seeds, share):
        class Mine(Still):
            def __init__(self, me):
                super().__init__(me, share)

        return mpi_dopbc.compare(algorithm=Mine, agents=2, seed=seeds, out=tmp_path, **QUICK)

    go([0], 0.5)
    saved = json.loads((grid := tmp_path / "grid.json").read_text())
    other = {"python": "cpython-30", "objects": {"algorithm": {"Mine": "of other bytecode"}}}
    grid.write_text(json.dumps(saved | other))
    with pytest.raises(InputError, match="the algorithm Mine has changed"):
        go([0, 1], 0.6)
    assert len(go([0, 1], 0.5).rows) == 2


@pytest.mark.parametrize(
    "axis",
    [
        {"exchanges": [1, 2]},
        {"step": ["decaying", "constant"]},
        {"param": {"block": [4, 2]}},
        {"set": {"share": [0.0, 0.5]}},
    ],
    ids=str,
)
def test_a_new_axis_may_begin_at_the_value_that_was_left_out(tmp_path, axis):
    options = QUICK | {"algorithm": Still if "set" in axis else "dopbc", "agents": 3}
    mpi_dopbc.compare(**options, out=tmp_path / "study")
    grown = mpi_dopbc.compare(**options, **axis, out=tmp_path / "study")
    assert len(list(tmp_path.glob("study/runs/*"))) == 2
    assert numbers(grown) == numbers(mpi_dopbc.compare(**options, **axis))
