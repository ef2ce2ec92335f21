"""`@measure`: a problem's own measures, against the same sums over the recorded actions."""

import csv

import numpy as np
import pytest

import mpi_dopbc
from mpi_dopbc import Box, CommonProblem, InputError, Problem, RunError, measure
from mpi_dopbc.results.measures import outcome


class Follow(Problem, vectorised=True):
    sets = (Box(0, 4),) * 3

    def feedback(self, t, rng):
        return [[np.sin(t) + 1]]

    def cost(self, x, record):
        return np.sum((x - record[0, 0]) ** 2, axis=1)

    @measure
    def tracking_error(self, x, record):
        return abs(x[2] - record[0, 0])


def errors_of(actions):
    return np.abs(actions[:, 2] - np.sin(1 + np.arange(len(actions))) - 1)


def test_it_is_in_the_summary_the_series_the_terminal_and_the_report(tmp_path):
    options = {"record_actions": True, "hindsight": False, "normalise": True}
    result = mpi_dopbc.run(problem=Follow, rounds=40, out=tmp_path / "run", **options)
    expected = errors_of(result.actions)
    assert result.summary["measures"] == {"tracking_error": pytest.approx(expected.mean())}
    np.testing.assert_allclose(result.series["tracking_error"], expected)
    assert "tracking error" in [label for label, *_ in outcome(result.summary)]
    assert 'id="tracking_error"' in (tmp_path / "run" / "report.html").read_text()


def test_it_survives_a_stop_and_a_resume(tmp_path):
    options = {"problem": Follow, "rounds": 70, "hindsight": False, "report": False}
    whole = mpi_dopbc.run(**options)
    with pytest.raises(RunError, match="after round 32"):
        mpi_dopbc.run(**options, out=tmp_path / "run", max_seconds=1e-9)
    resumed = mpi_dopbc.run(problem=Follow, resume=tmp_path / "run", report=False)
    assert resumed.summary["measures"] == whole.summary["measures"]
    np.testing.assert_array_equal(resumed.series["tracking_error"], whole.series["tracking_error"])


def test_it_is_in_a_studys_rows_table_and_figures(tmp_path):
    options = {"problem": Follow, "rounds": 10, "hindsight": False}
    study = mpi_dopbc.compare(
        algorithm=["dopbc", "relay"], out=tmp_path / "study", report=False, **options
    )
    expected = errors_of(mpi_dopbc.run(algorithm="relay", record_actions=True, **options).actions)
    assert study.rows[1]["tracking_error"] == pytest.approx(expected.mean())
    np.testing.assert_allclose(study.curves[1]["tracking_error"], expected)
    with (tmp_path / "study" / "compare.csv").open() as file:
        assert float([*csv.DictReader(file)][1]["tracking_error"]) == pytest.approx(expected.mean())
    assert "tracking error" in study.latex()
    assert f"{expected.mean():.3f}" in study.latex(columns=["tracking_error"])
    assert "tracking error" in [axes.get_ylabel() for axes in study.figures["rounds"].axes]


def test_in_the_common_form_it_gets_every_point_and_every_row():
    class Mean(CommonProblem):
        agents, set = 3, Box(0, 2, 2)

        def cost(self, x, row):
            return np.sum((x - row) ** 2)

        @measure
        def weighted(self, x, record):
            return record @ x[:, 1]

    result = mpi_dopbc.run(problem=Mean, rounds=5, record_actions=True, hindsight=False)
    np.testing.assert_allclose(result.series["weighted"], result.actions[:, :, 1] @ [0, 1, 2])


def run_with(name, function):
    kind = type("Measured", (Follow,), {name: measure(function)})
    return mpi_dopbc.run(problem=kind, rounds=6, hindsight=False)


@pytest.mark.parametrize("name", ["regret", "round", "seed", "note", "observe"])
def test_a_name_that_is_taken_is_refused(name):
    with pytest.raises(InputError, match=f"cannot be called `{name}`"):
        run_with(name, lambda self, x, record: 1)


@pytest.mark.parametrize(
    ("function", "error", "message"),
    [
        (lambda self, x, record: x, InputError, r"returned shape \(3,\), not one number"),
        (lambda self, x, record: "3", InputError, "returned '3', not one number"),
        (lambda self, x, record: None, InputError, "returned None"),
        (lambda self, x, record: 1 / int(record[0, 0]), RunError, "round 4: mine raised Zero"),
        (lambda self, x, record: 1 if record > 1 else np.nan, RunError, "round 4: .* returned nan"),
    ],
)
def test_a_faulty_measure_gets_one_message_with_its_line(function, error, message):
    with pytest.raises(error, match=message + r".*test_own_measures.py, line \d+"):
        run_with("mine", function)


def test_a_measure_that_reads_what_feedback_changes_is_caught():
    class Stale(Follow):
        last = 0

        def feedback(self, t, rng):
            self.last = t
            return [[1]]

        @measure
        def age(self, x, record):
            return self.last

    with pytest.raises(InputError, match="age depends on more than x and the record"):
        mpi_dopbc.run(problem=Stale, rounds=4)
