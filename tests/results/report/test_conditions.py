"""What a report says of the network's conditions, and what it does without newer files."""

import json
import re
import shutil

import networkx as nx
import numpy as np
import pytest

import mpi_dopbc
from mpi_dopbc.errors import InputError
from mpi_dopbc.results.folder import ComparisonFolder, RunFolder
from mpi_dopbc.results.report.charts.run import draw_rounds
from mpi_dopbc.results.report.reading import read_comparison, read_curves


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    return mpi_dopbc.run(
        [nx.cycle_graph(4, nx.DiGraph), nx.cycle_graph([0, 2, 1, 3], nx.DiGraph)],
        algorithm="relay-epochs",
        directed=True,
        rounds=40,
        loss=0.2,
        delay="0:2",
        outage=["3@5:9", "0>1@20:20"],
        dynamic_regret=True,
        out=tmp_path_factory.mktemp("conditions"),
    )


def test_the_page_has_the_summarys_facts(result):
    page, summary = (result.folder / "report.html").read_text("utf-8"), result.summary
    facts = dict(re.findall("<dt>(.*?)</dt><dd>(.*?)</dd>", page))
    wanted = {
        "one-way links": "7",
        "changes with a period of": "2 rounds",
        "delay in rounds": "0 to 2",
        "chance that a message is lost": "0.2",
        "lost": str(summary["communication"]["lost"]),
        "dynamic regret": f"{summary['dynamic_regret']:.6g}",
        "every agent awake": "no",
    }
    assert {name: facts[name] for name in wanted} == wanted
    assert facts["never moving from the start"].startswith(f"{summary['start_cost']:.6g}")
    assert "its bounds promise nothing here" in page
    assert 'id="dynamic_regret"' in page


def test_every_curve_marks_the_outages(result):
    for figure in draw_rounds(result.series, result.summary).values():
        spans = [
            p.get_patch_transform().transform(p.get_path().vertices) for p in figure.axes[0].patches
        ]
        assert [(x.min(), x.max()) for x, _ in map(np.transpose, spans)] == [
            (4.5, 9.5),
            (19.5, 20.5),
        ]


def test_traffic_is_a_straight_line_without_its_file_and_damage_is_named(run_folder):
    folder = RunFolder(run_folder)
    measured = read_curves(folder)["bytes"]  # this method sends as much in every round
    folder.traffic.write_text("round,bytes,emulated_seconds\n1,8,\n")
    with pytest.raises(InputError, match=r"traffic\.csv is damaged"):
        read_curves(folder)
    folder.traffic.unlink()
    assert read_curves(folder)["bytes"] == pytest.approx(measured)


def test_a_released_comparison_gets_its_spreads_from_its_rows(tmp_path):
    options = {"algorithm": "dopbc", "compress": [None, "float32"], "seed": [0, 1], "agents": 2}
    study = mpi_dopbc.compare(**options, rounds=5, report=False, out=tmp_path)
    folder = ComparisonFolder(tmp_path)
    released = json.loads(folder.summary.read_text())
    for group in released["groups"]:
        del group["horizons"][0]["runs"], group["horizons"][0]["spread"]
    folder.summary.write_text(json.dumps(released))
    shutil.rmtree(folder.runs)
    for old, new in zip(read_comparison(folder).groups, study.summary["groups"], strict=True):
        [old], [new] = old["horizons"], new["horizons"]
        assert old["runs"] == new["runs"]
        assert old["spread"]["regret"] == pytest.approx(new["spread"]["regret"])
