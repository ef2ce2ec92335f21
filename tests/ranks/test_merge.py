"""The ranks' samples are merged in a grouping that does not depend on the MPI library."""

import numpy as np
import pytest

pytestmark = pytest.mark.mpi(min_size=5)


def bracket(part, total):
    total["text"] = [f"({a}{b})" for a, b in zip(total["text"], part["text"], strict=True)]


@pytest.mark.parametrize(
    ("branches", "grouping"), [(16, "((((01)2)3)4)"), (3, "(((01)2)(34))"), (2, "(((01)(23))4)")]
)
def test_the_grouping_is_that_of_a_fixed_tree(comm, monkeypatch, branches, grouping):
    from mpi_dopbc.comm.transport.launch import open_world

    monkeypatch.setattr("mpi_dopbc.comm.transport.mpi._BRANCHES", branches)
    with open_world(comm) as whole, whole.first(5) as world:
        own = np.array([(str(comm.rank),)] * 2, [("text", "U16")])
        merged = world and world.merge(own, bracket)["text"].tolist()
    assert comm.bcast(merged) == [grouping] * 2
