"""Real folders, made once and without a report. Each test gets its own copy."""

import json
import shutil

import pytest

from support import document

LABELS = ['<img src="/fetched"><script>document.title="ran"</script>', "<b>$x^$</b>", "東京\x01"]


@pytest.fixture(scope="session")
def labels():
    return LABELS


@pytest.fixture(scope="session")
def originals(tmp_path_factory):
    home = tmp_path_factory.mktemp("originals")
    graph = {
        "nodes": [{"id": node, "label": label} for node, label in enumerate(LABELS)],
        "links": [{"source": 0, "target": 1}, {"source": 1, "target": 2}],
    }
    (home / "<i>net.json").write_text(json.dumps(graph))
    document("--topology", "<i>net.json", "-T", 200, "--no-report", "--out", "run", cwd=home)
    grid = ["--algorithm", "dopbc,sinha-vaze,yi2020", "-T", "20,40", "--agents", 3]
    document("compare", *grid, "--no-report", "--out", "comparison", cwd=home)
    return home


@pytest.fixture
def run_folder(originals, tmp_path):
    return shutil.copytree(originals / "run", tmp_path / "run")


@pytest.fixture
def comparison_folder(originals, tmp_path):
    return shutil.copytree(originals / "comparison", tmp_path / "comparison")
