"""Sets that are far larger than the solution: the step, the warning and the consensus error."""

import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mpi_dopbc
from mpi_dopbc.algorithms.scales import length_scale
from mpi_dopbc.problems.qp import Quadratic

import transcriptions as plain
from instances import random_qp, saved


def regression(width):
    """f = |x|^2 / 2 - (1 + noise)'x and sum x <= 1, whose optimum costs about -7/8 a round."""
    targets = np.random.default_rng(0).normal(1, 0.5, (2000, 4))
    bounds = {"lower": np.full(4, -width), "upper": np.full(4, width), "blocks": np.ones(4)}
    return {"Q": np.eye(4), "c": -targets, "A": np.ones((1, 4)), "b": np.ones(1)} | bounds


@pytest.mark.parametrize("algorithm", ["relay", "dopbc"])
def test_the_distance_step_does_as_well_on_a_wide_box(tmp_path, algorithm):
    options = {"algorithm": algorithm, "step": "distance", "hindsight": False}
    narrow, wide = (mpi_dopbc.run(**saved(tmp_path, regression(w)), **options) for w in (2, 1000))
    assert narrow.cost == pytest.approx(-1750, rel=0.1)
    assert wide.cost == pytest.approx(narrow.cost, rel=0.1)
    assert wide.violation[0] < 3 * narrow.violation[0]
    assert not any("never moving" in warning for warning in wide.summary["warnings"])


@pytest.mark.parametrize(("budget", "feasible"), [(1, True), (-1, False)])
def test_doing_worse_than_the_start_is_warned_of(tmp_path, budget, feasible):
    options = saved(tmp_path, regression(1000) | {"b": np.full(1, budget)})
    summary = mpi_dopbc.run(algorithm="relay", rounds=300, hindsight=False, **options).summary
    assert (summary["start_cost"], summary["start_feasible"]) == (0, feasible)
    assert summary["start_violation"] == [0 if feasible else 300]
    assert summary["cost"] > 0
    assert any("try --step distance" in warning for warning in summary["warnings"])


@pytest.mark.parametrize(
    ("width", "budget", "length"),
    [(1e12, 99, 3.0), (1e6, 2, 1.0), (1, 99, 2.0), (1e6, 0, 3.0), (1e6, 1e-9, 0.75)],
)
def test_the_length_scale_ends_at_half_the_slope_a_constraint_or_the_set(width, budget, length):
    """From 0, f = |x - 3|^2 / 2 falls along the diagonal of a box in four dimensions."""
    terms = {"Q": np.eye(4), "c": np.full(4, -3.0), "A": np.ones((1, 4)), "b": np.full(1, budget)}
    sets = [mpi_dopbc.Box(-width, width)] * 4
    model = Quadratic(sets, np.zeros(4), {name: term[None] for name, term in terms.items()})
    assert length_scale(model, np.r_[terms["c"], budget]) == pytest.approx(length, rel=0.02)


def test_the_consensus_error_does_not_cancel_in_a_wide_box(tmp_path):
    """The start is 1e6 from the solution, about which the beliefs then differ by less than 1."""
    arrays = random_qp(0, m=0, rounds=400) | {"Q": np.eye(9), "x0": np.full(9, 1e6)}
    arrays |= {"lower": np.zeros(9), "upper": np.full(9, 1e6)}
    graph, deltas = nx.complete_graph(5), []
    options = {"step_scale": 10, "sample_every": 1, "hindsight": False} | saved(tmp_path, arrays)
    plain.dopbc(plain.Game(arrays, graph), lambda t: 0.5, deltas=deltas)
    assert 0.01 < deltas[-1] < 1
    assert_allclose(mpi_dopbc.run(graph, **options).series["consensus_error"], deltas, rtol=1e-9)
