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


@pytest.fixture
def samples():
    """Small files in the shapes of public ones, made for these tests."""
    return Path(__file__).parent / "data" / "samples"


@pytest.fixture
def saved_as(tmp_path):
    """Write a file, and return its path."""

    def save(content, name="data.csv"):
        (path := tmp_path / name).parent.mkdir(exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save
