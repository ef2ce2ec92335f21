"""The adaptive steps allow for the mean age of news: the mean hops times 1 plus the mean delay."""

import pytest

import mpi_dopbc

HOPS = (1 + 1 + 2 + 2) / 4  # from one agent of a ring of five to the four others
# In rounds of 10 ms, these links are late by 0, 1, 1, 3 and 4 rounds.
RING = "source,target,latency_ms\n0,1,5\n1,2,12\n2,3,18\n3,4,35\n4,0,41\n"


@pytest.mark.parametrize(("delay", "mean"), [(0, 0), (3, 3), ("1:4", 2.5), ("links", 9 / 5)])
@pytest.mark.parametrize("algorithm", ["relay", "dopbc"])
def test_the_adaptive_step_shrinks_with_the_age_of_news(saved_as, algorithm, delay, mean):
    options = {"algorithm": algorithm, "step": "adaptive", "delay": delay, "round_seconds": 0.01}
    step = mpi_dopbc.run(saved_as(RING), rounds=10, hindsight=False, **options).summary["step"]
    age = HOPS * (1 + mean)
    assert step["dual_scale"] == pytest.approx(age**-0.5)
    assert step["scale"] == pytest.approx(1 / age if algorithm == "relay" else 1)
