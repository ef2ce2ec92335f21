"""What release 7077c83 computed and saved still holds. `make.py` among its files says how."""

import importlib
import json
import shutil
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import mpi_dopbc

from support import TESTS, read_csv

RELEASED = TESTS / "data/release-7077c83"
COUNTS = ("bytes", "messages", "delivered", "lost")


@pytest.fixture(autouse=True)
def users_code(monkeypatch):
    monkeypatch.syspath_prepend(RELEASED)


@pytest.fixture
def copy_of(tmp_path, monkeypatch):
    """Copy a released folder, since resuming writes to it, and go where its paths start from."""

    def copy(folder):
        for table in RELEASED.glob("*.csv"):
            shutil.copy(table, tmp_path)
        monkeypatch.chdir(tmp_path)
        return Path(shutil.copytree(RELEASED / folder, folder))

    return copy


def assert_same_numbers(summary, released, compress):
    """`released` has the summary's numbers, with those of its traffic and timing beside them."""
    tolerance = 1e-6 if compress else 1e-8  # float32 rounds by the machine's last digit
    for key in ("cost", "violation"):
        assert summary[key] == pytest.approx(released[key], rel=tolerance, abs=tolerance), key
    for key in ("regret", "dynamic_regret"):  # to the solver's tolerance
        assert summary.get(key) == pytest.approx(released.get(key), abs=1e-5 * summary["cost"]), key
    traffic = summary["communication"]
    assert {key: traffic[key] for key in COUNTS} == {key: released[key] for key in COUNTS}
    assert traffic["mean_age"] == pytest.approx(released["mean_age"])
    assert summary["timing"]["virtual_seconds"] == pytest.approx(released["virtual_seconds"])


@pytest.mark.parametrize(
    "released",
    json.loads((RELEASED / "numbers.json").read_text()),
    ids=lambda released: "-".join(map(str, released["options"].values())),
)
def test_a_released_run_keeps_its_numbers(released, monkeypatch):
    monkeypatch.chdir(RELEASED)
    options = released["options"]
    assert_same_numbers(mpi_dopbc.run(**options).summary, released, options.get("compress"))


@pytest.mark.parametrize("name", sorted(path.name for path in (RELEASED / "runs").iterdir()))
def test_a_stopped_run_resumes_to_its_finished_twin(name, copy_of):
    folder = copy_of(f"runs/{name}")
    resumed, twin = (mpi_dopbc.run(resume=folder / end) for end in ("stopped", "finished"))
    finished = RELEASED / folder / "finished"
    released = json.loads((finished / "summary.json").read_text())
    compress = json.loads((finished / "settings.json").read_text())["settings"]["compress"]
    assert (resumed.summary["timing"]["launches"], twin.summary["timing"]["launches"]) == (2, 1)
    assert released.keys() <= resumed.summary.keys()
    assert_same_numbers(
        resumed.summary, released | released["communication"] | released["timing"], compress
    )
    assert_allclose(resumed.actions, twin.actions, atol=1e-6 if compress else 1e-9)
    for table, columns in [("links.csv", COUNTS), ("traffic.csv", ("round", "bytes"))]:
        new, old = (
            [[row[column] for column in columns] for row in read_csv(where / table)]
            for where in (folder / "stopped", finished)
        )
        assert new == old, table


@pytest.mark.parametrize("state", ["finished", "stopped"])
def test_a_comparison_grows(copy_of, state):
    folder, arguments = copy_of("comparison"), importlib.import_module("own_7077c83").comparison()
    released = read_csv(folder / "finished/compare.csv")
    arguments["algorithm"] = ["dopbc-rectified", "dopbc", "relay"]
    study = mpi_dopbc.compare(**arguments, out=folder / state)
    assert study.rows[0]["run"] == "0003-dopbc-rectified"
    for new, old in zip(study.rows[1:], released, strict=True):
        assert (new["run"], new["cost"]) == (
            old["run"],
            pytest.approx(float(old["cost"]), rel=1e-9),
        )


def test_a_stopped_comparison_of_objects_resumes_to_its_finished_twin(copy_of):
    folder, arguments = copy_of("comparison"), importlib.import_module("own_7077c83").comparison()
    study = mpi_dopbc.compare(**arguments, resume=folder / "stopped")
    first = json.loads((folder / "stopped/runs/0001-dopbc/summary.json").read_text())
    assert first["timing"]["launches"] == 2
    for new, old in zip(study.rows, read_csv(folder / "finished/compare.csv"), strict=True):
        assert (new["status"], new["algorithm"]) == ("finished", old["algorithm"])
        assert new["cost"] == pytest.approx(float(old["cost"]), rel=1e-9)
        assert new["regret"] == pytest.approx(float(old["regret"]), abs=1e-4 * new["cost"])
        assert [new[key] for key in COUNTS] == [int(old[key]) for key in COUNTS]
