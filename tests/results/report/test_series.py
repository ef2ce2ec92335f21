"""The rows kept of `rounds.csv`."""

import numpy as np
import pytest

from mpi_dopbc.results.rounds import read_rounds, write_rounds

POINTS = 500


@pytest.mark.parametrize("sample_every", [1, 997])
def test_few_rows_are_kept_but_the_ends_the_middle_and_rare_samples_are(tmp_path, sample_every):
    rounds, path = 20_001, tmp_path / "rounds.csv"
    duals = np.full(rounds, np.nan)
    duals[::sample_every] = 1
    sources = dict.fromkeys(["hindsight_cost", "violation", "net_violation", "consensus_error"])
    costs = np.array_split(np.arange(1.0, rounds + 1), 7)
    write_rounds(path, sources | {"cost": costs, "dual": [duals]}, rounds)

    series = read_rounds(path, thin_from=rounds)
    assert len(series["round"]) <= 2 * (POINTS + 1)
    assert {1, rounds // 2, rounds} <= set(series["round"])
    assert np.array_equal(series["cost"], series["round"])
    assert np.isfinite(series["dual"]).sum() >= min(POINTS, len(duals[::sample_every]))
    assert np.isnan(series["regret"]).all()
