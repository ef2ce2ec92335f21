"""The number of ranks changes nothing, in the combinations that draws.py makes."""

import pytest

import mpi_dopbc

from draws import assert_same_run, assert_same_traffic_files, each_method_and_fault
from support import on_first

pytestmark = pytest.mark.mpi(min_size=5)


@each_method_and_fault(one_in=4)
def test_ranks_change_nothing(comm, case, tmp_path):
    arguments = case.arguments(tmp_path, report=False)
    ranks = 2 + arguments["seed"] % 4
    spread = on_first(ranks, comm, **arguments, out=tmp_path / "spread")
    assert isinstance(spread, mpi_dopbc.Result), spread
    assert spread.summary["ranks"] == ranks
    if comm.rank == 0:
        alone = mpi_dopbc.run(**arguments, out=tmp_path / "alone")
        # A difference in the last digit of a float64 can change how a float32 is rounded.
        assert_same_run(spread, alone, tolerance=1e-5 if "compress" in arguments else 1e-8)
        assert_same_traffic_files(spread.folder, alone.folder)
