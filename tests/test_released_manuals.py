"""The examples of each release, as git holds them, run against today's code."""

import ast
import functools
import importlib.util
import io
import re
import subprocess
import tarfile

import pytest

from manual import PAGES, examples_in, run_examples
from support import ROOT

pytestmark = [pytest.mark.slow, pytest.mark.launches]

RELEASES = ["7077c83", "0684607"]
MANUAL = re.compile(r"README\.md|docs/[^/]+\.md|examples/[^/]+\.py")
COMMAND = re.compile(r"^    ((?:mpirun|python) .*)", re.MULTILINE)


@functools.cache
def manual_of(release):
    """Return the text of each page and each example file of a release, by its path."""
    archive = subprocess.run(["git", "archive", release], cwd=ROOT, capture_output=True, check=True)
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as tar:
        names = filter(MANUAL.fullmatch, tar.getnames())
        return {name: tar.extractfile(name).read().decode() for name in names}


def commands_for(path, text):
    """Return the commands in an example file's docstring, and the file itself if it is a script.

    tests/examples runs today's scripts, so a script is left out while it is today's.
    """
    commands = COMMAND.findall(ast.get_docstring(ast.parse(text)).replace("\\\n", ""))
    today = ROOT / path
    if ("__main__" in text or not commands) and not (today.exists() and today.read_text() == text):
        commands.append(f"python {today.name}")
    return [("sh", line) for line in commands]


def is_among(blocks, others):
    """Whether the blocks stand among the others, in the same order."""
    remaining = iter(others)
    return all(block in remaining for block in blocks)


def released_examples():
    """Yield each page, unless a page of today or of a later release has all its examples."""
    covered = [examples_in(page.read_text()) for page in PAGES]
    for release in RELEASES:
        for path, text in manual_of(release).items():
            if path.endswith(".py"):
                yield pytest.param(release, path, commands_for(path, text), id=f"{release}-{path}")
                continue
            blocks = examples_in(text)
            if not any(is_among(blocks, other) for other in covered):
                covered.append(blocks)
                yield pytest.param(release, path, blocks, id=f"{release}-{path}")


def cases():
    try:
        return [case for case in released_examples() if case.values[-1]]
    except (OSError, subprocess.CalledProcessError):
        return []  # the next test says why


@pytest.mark.skipif(not (ROOT / ".git").exists(), reason="this copy has no git history")
@pytest.mark.parametrize("release", RELEASES)
def test_git_holds_the_manual_of_the_release(release):
    try:
        assert examples_in(manual_of(release)["README.md"])
    except subprocess.CalledProcessError as error:
        pytest.fail(f"{error.stderr.decode()}A shallow clone needs `git fetch --unshallow`.")


@pytest.mark.parametrize(("release", "path", "blocks"), cases())
def test_the_examples_of_a_release_still_run(release, path, blocks, tmp_path):
    if "import jax" in manual_of(release)[path] and not importlib.util.find_spec("jax"):
        pytest.skip("this example needs JAX")
    for name, text in manual_of(release).items():
        if name.startswith("examples/"):
            (tmp_path / name.removeprefix("examples/")).write_text(text)
    run_examples(blocks, tmp_path)
