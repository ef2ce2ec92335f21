import pytest

from mpi_dopbc.network.load import load_topology


@pytest.fixture
def load_text(tmp_path):
    """Load a topology from a file with this content, and by default a name that tells nothing."""

    def load(content, name="network", **options):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load_topology(path, **options)

    return load
