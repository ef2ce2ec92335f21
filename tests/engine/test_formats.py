"""Folders as a release wrote them, on 2 ranks, open and go on in this version."""

import json
import shutil

import numpy as np
import pytest

import mpi_dopbc
from mpi_dopbc.report.write import write_report

from instances import Tolls
from support import TESTS, document

FORMAT_1 = TESTS / "data/format-1"


@pytest.mark.parametrize(
    "name", ["relay", "compressed", "yi2020", "yuan2022", "sinha-vaze", "reacting"]
)
def test_a_checkpoint_resumes_to_its_finished_folder(tmp_path, name):
    shutil.copytree(FORMAT_1 / name, tmp_path, dirs_exist_ok=True)
    resumed = mpi_dopbc.run(
        resume=tmp_path / "stopped", problem=Tolls if name == "reacting" else None
    )
    finished = mpi_dopbc.run(resume=tmp_path / "finished")
    assert resumed.summary["timing"]["launches"] == 2
    assert finished.summary.keys() <= resumed.summary.keys()
    assert resumed.summary["communication"]["bytes"] == finished.summary["communication"]["bytes"]
    np.testing.assert_allclose(resumed.actions, finished.actions, atol=1e-9)
    assert resumed.regret == pytest.approx(finished.regret, abs=1e-6)
    assert "image/svg+xml" in write_report(tmp_path / "finished")[0].read_text()


def test_a_comparison_resumes_to_its_finished_folder(tmp_path):
    shutil.copytree(FORMAT_1 / "comparison", tmp_path, dirs_exist_ok=True)
    resumed = document("compare", "--resume", tmp_path / "stopped")
    finished = json.loads((tmp_path / "finished/compare.json").read_text())
    assert finished.keys() <= resumed.keys()
    old, new = (
        [row["cost"] for row in one["groups"][0]["horizons"]] for one in (finished, resumed)
    )
    assert new == pytest.approx(old, rel=1e-9)
    assert "image/svg+xml" in write_report(tmp_path / "finished")[0].read_text()


def test_the_report_passes_over_a_column_that_a_later_version_added(tmp_path):
    shutil.copytree(FORMAT_1 / "relay/finished", tmp_path, dirs_exist_ok=True)
    before, rounds = write_report(tmp_path)[0].read_text(), tmp_path / "rounds.csv"
    rounds.write_text(rounds.read_text().replace("\n", ",later\n"))
    assert write_report(tmp_path)[0].read_text() == before
