"""What `run` takes from Python that no command line can give it."""

import gc
import pickle
import shutil
import tempfile

import networkx as nx
import numpy as np
import pytest
from scipy import sparse

import mpi_dopbc
from mpi_dopbc.results import rounds as later

RING = nx.cycle_graph(5)
METROPOLIS = (np.eye(5) + nx.to_numpy_array(RING)) / 3


@pytest.mark.parametrize("form", [np.array, np.ndarray.tolist, sparse.csr_array])
def test_weights_may_be_a_matrix(form):
    given, ruled = (
        mpi_dopbc.run(RING, weights=weights, rounds=20)
        for weights in (form(METROPOLIS), "metropolis")
    )
    assert given.cost == pytest.approx(ruled.cost, rel=1e-12)
    assert given.summary["warnings"] == ruled.summary["warnings"] != []


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"weights": np.full((5, 5), 0.2)}, "has weight where the graph has no link"),
        ({"weights": np.eye(5)}, "its zeros cut the graph apart"),
        ({"weights": np.eye(4)}, "W is 4 x 4, but the graph has 5 nodes"),
        ({"weights": [1, 2]}, "a square matrix"),
        ({"topology": "star"}, "give one of them"),
        ({"comm": "world"}, "must be an mpi4py communicator"),
        ({"step": np.ones(99)}, r"--step must be constant, .*, not array.{,40}$"),
        ({"param": {1: 2}}, "--param must be KEY=VALUE"),
    ],
)
def test_a_bad_argument_is_named(options, cause):
    with pytest.raises(mpi_dopbc.InputError, match=cause):
        mpi_dopbc.run(RING, **options)


def test_what_a_reader_assumed_is_in_the_summary(tmp_path, caplog):
    (tmp_path / "demands.csv").write_text("0>2,note\n1,caf\u00e9\n", encoding="cp1252")
    result = mpi_dopbc.run(RING, "routing", data=tmp_path / "demands.csv", rounds=1)
    assert caplog.messages == result.summary["warnings"]
    assert ["assumed Windows-1252" in warning for warning in caplog.messages] == [True]


@pytest.mark.parametrize("kept", [False, True])
def test_the_series_is_read_on_first_use_and_outlives_the_folder(tmp_path, monkeypatch, kept):
    reads, read = [], later.read_rounds
    monkeypatch.setattr(
        later, "read_rounds", lambda path, **more: reads.append(path) or read(path, **more)
    )
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    result = mpi_dopbc.run(RING, rounds=30, report=False, out=tmp_path / "run" if kept else None)
    shutil.rmtree(tmp_path / "run", ignore_errors=True)
    assert reads == []
    copy = pickle.loads(pickle.dumps(result))
    assert type(result.series) is dict
    assert result.series["regret"][-1] == pytest.approx(result.regret)
    del result
    gc.collect()
    assert list(tmp_path.iterdir()) == []
    assert copy.series["round"].tolist() == list(range(1, 31))


def test_a_result_shows_its_numbers_and_curves_in_a_notebook():
    result = mpi_dopbc.run(nx.Graph(RING, name="<b>"), rounds=30)
    shown = result._repr_html_()
    assert f"<td>{result.cost:#.4g}</td>" in shown
    assert "on &lt;b&gt;" in shown
    assert shown.count("<img") == 2


def test_a_repeated_key_keeps_its_last_value_and_says_so(caplog):
    repeated = mpi_dopbc.run(RING, rounds=5, param=["noise=1", "noise=0", "drift=0", "drift=0"])
    assert caplog.messages == [
        "noise is given as 1 and 0, and the last counts; `compare` runs each"
    ]
    assert repeated.cost == mpi_dopbc.run(RING, rounds=5, param={"noise": 0, "drift": 0}).cost
