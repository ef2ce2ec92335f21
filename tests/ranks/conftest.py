"""These tests run on every rank at once: `mpirun -n 5 pytest --with-mpi tests/ranks`.

Each makes its collective calls before it asserts, so that a failure leaves no rank waiting.
"""

import pytest


@pytest.fixture
def comm():
    from mpi4py import MPI

    return MPI.COMM_WORLD
