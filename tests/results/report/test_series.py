"""The rows kept of `rounds.csv`."""

import numpy as np
import pytest

from mpi_dopbc.results.rounds import read_rounds, write_rounds

POINTS = 500


@pytest.mark.parametrize("sample_every", [1, 997])
def test_few_rows_are_kept_but_the_ends_the_middle_and_rare_samples_are(tmp_path, sample_every):
    rounds, path = 20_001, tmp_path / "rounds.csv"
    log = np.full((rounds, 5), np.nan)
    log[:, :3] = np.arange(1, rounds + 1)[:, None]
    log[::sample_every, 4] = 1  # a dual, and no consensus error
    write_rounds(path, [log], None, rounds)

    series = read_rounds(path, thin_from=rounds)
    assert len(series["round"]) <= 2 * (POINTS + 1)
    assert {1, rounds // 2, rounds} <= set(series["round"])
    assert np.array_equal(series["cost"], series["round"])
    assert np.isfinite(series["dual"]).sum() >= min(POINTS, len(log[::sample_every]))
    assert np.isnan(series["regret"]).all()
