from pathlib import Path

import pytest


@pytest.fixture
def samples():
    """Small files in the shapes of public ones, made for these tests."""
    return Path(__file__).parent / "samples"


@pytest.fixture
def saved_as(tmp_path):
    """Write a file, and return its path."""

    def save(content, name="data.csv"):
        (path := tmp_path / name).parent.mkdir(exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save
