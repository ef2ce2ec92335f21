import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def corpus():
    """The folder of public topologies and traces, which is not part of the project."""
    folder = os.environ.get("MPI_DOPBC_CORPUS")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set MPI_DOPBC_CORPUS to the folder of public topologies and traces")
    return Path(folder).resolve()
