"""Which of a user's code runs: on other ranks, beside another file's, and on resuming."""

import sys
import textwrap

import pytest

import mpi_dopbc
from mpi_dopbc import InputError
from mpi_dopbc.files.user_classes import helpers_of

from instances import Chatter
from support import document, stop

SMALL = {"agents": 5, "rounds": 40, "record_actions": True, "hindsight": False, "report": False}
STILL = """
import functools
import numpy as np
import level_of_play
from mpi_dopbc import Agent

@functools.cache
def halved(times):
    return halved(times - 1) / 2 if times else level_of_play.LEVEL

class Still(Agent):
    def act(self, t, inbox):
        return np.full(self.me.set.size, halved(1))

    def update(self, t, feedback):
        pass
"""


def written(folder, level):
    folder.mkdir()
    (folder / "level_of_play.py").write_text(f"LEVEL = {level}\n")
    (folder / "still.py").write_text(STILL)
    return f"{folder}/still.py:Still"


def test_each_file_gets_the_helper_beside_it(tmp_path):
    first, second = written(tmp_path / "a", 0.5), written(tmp_path / "b", 0.25)
    for algorithm, action in [(first, 0.25), (second, 0.125), (first, 0.25)]:
        assert (mpi_dopbc.run(algorithm=algorithm, **SMALL).actions == action).all()


@pytest.mark.launches
def test_other_ranks_get_that_helper_and_a_cached_function(tmp_path):
    algorithm = written(tmp_path / "a", 0.5)
    (tmp_path / "level_of_play.py").write_text("LEVEL = 1\n")
    words = "--algorithm", algorithm, "--agents", 5, "-T", 40, "--no-report", "--no-hindsight"
    expected = mpi_dopbc.run(algorithm=algorithm, **SMALL).cost
    assert document(*words, ranks=2, cwd=tmp_path)["cost"] == pytest.approx(expected)


def test_helpers_are_found_without_running_them(tmp_path):
    files = {
        "main.py": "import numpy, one\ndef later():\n    from tools import two",
        "one.py": "import main\nraise SystemExit",
        "tools/__init__.py": "",
        "tools/two.py": "from .three import name",
        "tools/three.py": "not Python at all",
        "tools/unused.py": "",
    }
    (tmp_path / "tools").mkdir()
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    found = {str(path.relative_to(tmp_path)) for path in helpers_of(tmp_path / "main.py")}
    assert found == set(files) - {"main.py", "tools/unused.py"}


def test_a_changed_helper_is_refused_on_resuming(tmp_path):
    options = SMALL | {"algorithm": written(tmp_path / "a", 0.5), "window": 1}
    stop(1, tmp_path / "run", **options)
    with pytest.raises(mpi_dopbc.RunError, match="stopped"):
        mpi_dopbc.compare(out=tmp_path / "grid", max_seconds=1e-9, **options)
    (tmp_path / "a/level_of_play.py").write_text("LEVEL = 0.1\n")
    for resume, folder in [(mpi_dopbc.run, "run"), (mpi_dopbc.compare, "grid")]:
        with pytest.raises(InputError, match=r"a/level_of_play\.py has changed"):
            resume(resume=tmp_path / folder)


@pytest.mark.parametrize("pause", [0, 1])
def test_a_changed_class_from_python_is_warned_of(tmp_path, pause):
    def made(rounds):
        class Mine(Chatter):
            pause = rounds

        return Mine

    stop(1, tmp_path, algorithm=made(0), window=1, **SMALL)
    warnings = mpi_dopbc.run(resume=tmp_path, algorithm=made(pause)).summary["warnings"]
    assert sum("`algorithm` from Python differs" in one for one in warnings) == pause


@pytest.mark.parametrize("where", ["guarded_{}.py", "guarded_{}"], ids=["file", "module"])
@pytest.mark.parametrize("option", ["algorithm", "problem"])
def test_resuming_checks_the_code_before_it_runs_it(tmp_path, monkeypatch, caplog, option, where):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    name = f"{option}_{len(where)}"
    file, base = (
        tmp_path / f"guarded_{name}.py",
        {"algorithm": "Chatter", "problem": "Tolls"}[option],
    )
    code = textwrap.dedent(f"""
        from instances import {base}
        class Mine({base}):
            pass
    """)
    file.write_text(code)
    stop(1, "run", **SMALL | {option: f"{where.format(name)}:Mine", "window": 1})
    monkeypatch.delitem(sys.modules, file.stem, raising=False)
    file.write_text(code + "open('ran', 'w').close()\n")
    with pytest.raises(InputError, match=f"{file} has changed since the run began"):
        mpi_dopbc.run(resume="run")
    assert not (tmp_path / "ran").exists()
    file.write_text(code)
    with caplog.at_level("INFO", "mpi_dopbc"):
        mpi_dopbc.run(resume="run")
    assert f"{option} is the code in {file}, which now runs" in caplog.text
