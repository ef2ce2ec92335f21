"""The command under unusual thread variables, and with streams that cannot be written."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
import threadpoolctl

from mpi_dopbc.comm.transport import threads

from support import complaint

RUN = ["-T", "20", "--window", "10", "--no-report", "--no-hindsight"]
STOPPING = [*RUN, "--max-seconds", "1e-6"]
needs_a_full_disk = pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")


def redirected(redirection, words, folder, **streams):
    shell = ["sh", "-c", f'exec "$@" {redirection}', "sh", sys.executable, "-m", "mpi_dopbc"]
    return subprocess.run(
        [*shell, *words], cwd=folder, stderr=subprocess.PIPE, text=True, **streams
    )


@pytest.mark.parametrize(
    ("given", "openblas"),
    [
        ({}, "1"),
        ({"MKL_NUM_THREADS": "1"}, "1"),
        ({"OMP_NUM_THREADS": ""}, "1"),
        ({"OPENBLAS_NUM_THREADS": "0"}, "1"),
        ({"MKL_NUM_THREADS": "3"}, "3"),
        ({"OMP_NUM_THREADS": "4,2"}, "4"),
        ({"OMP_NUM_THREADS": "4", "OPENBLAS_NUM_THREADS": "2"}, "2"),
    ],
)
def test_every_blas_library_is_told_a_number_of_threads(monkeypatch, given, openblas):
    monkeypatch.setattr(os, "environ", dict(given))
    threads.use_one_thread()
    assert os.environ["OPENBLAS_NUM_THREADS"] == openblas


@pytest.mark.parametrize(
    ("given", "chosen"),
    [
        ({"MKL_NUM_THREADS": "1"}, False),
        ({"OMP_NUM_THREADS": ""}, False),
        ({"OMP_NUM_THREADS": "2"}, True),
        ({"OPENBLAS_NUM_THREADS": "2"}, True),
    ],
)
def test_only_a_variable_that_the_loaded_library_reads_is_a_choice(monkeypatch, given, chosen):
    monkeypatch.setattr(threadpoolctl, "threadpool_info", lambda: [{"internal_api": "openblas"}])
    monkeypatch.setattr(os, "environ", given)
    assert threads.blas_threads_chosen() == chosen


@pytest.mark.parametrize(("given", "inside"), [({}, 1), ({"OMP_NUM_THREADS": "2"}, 2)])
def test_blas_has_one_thread_within_the_block_unless_the_user_chose(monkeypatch, given, inside):
    def counts():
        return {pool["num_threads"] for pool in threadpoolctl.threadpool_info()}

    monkeypatch.setattr(os, "environ", given)
    with threadpoolctl.threadpool_limits(2):
        before = counts()
        with threads.one_blas_thread():
            assert max(counts()) == inside
        assert counts() == before


@pytest.mark.parametrize(
    ("redirection", "words", "status", "cause"),
    [
        (">&-", STOPPING, 3, "it is closed"),
        pytest.param(">/dev/full", RUN, 1, "No space left", marks=needs_a_full_disk),
        (">&-", ["--help"], 1, "it is closed"),
    ],
)
def test_output_that_cannot_be_written_gets_a_message(tmp_path, redirection, words, status, cause):
    done = redirected(redirection, [*words, "--out", "run"], tmp_path)
    assert f"cannot write to standard output: {cause}" in complaint(done, status)
    if words == RUN:
        assert json.loads((tmp_path / "run/summary.json").read_text())["rounds"] == 20


@needs_a_full_disk
def test_a_stopped_run_has_status_3_though_its_whole_log_is_full(tmp_path):
    assert redirected(">/dev/full 2>&1", STOPPING, tmp_path).returncode == 3


def test_a_reader_that_has_left_gets_no_message(tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    done = redirected("", [*STOPPING, "--quiet"], tmp_path, stdout=writer)
    os.close(writer)
    assert (done.returncode, done.stderr) == (3, "")
