"""What is read from the launchers' variables. scripts/test-slurm tests under a real Slurm."""

import os
import random
import subprocess
from itertools import groupby

import pytest

from mpi_dopbc.comm.transport import launch
from mpi_dopbc.comm.transport.launchers import find_launch, launcher_words, tasks_on_this_node

from support import ROOT

# What each launcher was seen to give rank 2 of 3, which is the first rank of the second host.
STEP = {
    "SLURM_STEP_NUM_TASKS": "3",
    "SLURM_STEP_TASKS_PER_NODE": "2,1",
    "SLURM_NODEID": "1",
    "SLURM_LOCALID": "0",
}
PMI = {"PMI_SIZE": "3", "PMI_RANK": "2"}
HYDRA = PMI | {"MPI_LOCALRANKID": "0", "MPI_LOCALNRANKS": "1"}
OPEN_MPI = {"OMPI_COMM_WORLD_SIZE": "3", "OMPI_COMM_WORLD_RANK": "2", "PMIX_RANK": "2"}
OPEN_MPI |= {"OMPI_COMM_WORLD_LOCAL_RANK": "0", "OMPI_COMM_WORLD_LOCAL_SIZE": "1"}
DAEMONS = STEP | {"SLURM_STEP_NUM_TASKS": "2", "SLURM_STEP_TASKS_PER_NODE": "1(x2)"}


@pytest.mark.parametrize(
    ("variables", "launcher"),
    [
        (STEP | PMI, "srun"),
        (STEP | {"PMIX_RANK": "2"}, "srun"),
        (STEP | PMI | {"SLURM_PTY_PORT": "1", "SLURM_TASK_PID": str(os.getpid())}, "srun"),
        (HYDRA, "mpirun"),
        (OPEN_MPI, "mpirun"),
        (DAEMONS | HYDRA, "mpirun"),
        (DAEMONS | OPEN_MPI, "mpirun"),
        (STEP | HYDRA | {"SLURM_PTY_PORT": "1"}, "mpirun"),
    ],
)
def test_the_first_rank_of_a_host_reports_and_knows_its_launcher(monkeypatch, variables, launcher):
    monkeypatch.setattr(os, "environ", variables)
    assert (find_launch().size, find_launch().local_size) == (3, 1)
    assert launch.reports_errors()
    assert launcher_words(3) == f"{launcher} -n 3 python -m mpi_dopbc"
    assert launcher_words(1) == "python -m mpi_dopbc"


@pytest.mark.parametrize(
    "variables",
    [STEP | PMI | {"SLURM_LOCALID": "1"}, DAEMONS | HYDRA | {"MPI_LOCALRANKID": "1"}, PMI],
)
def test_the_other_ranks_keep_silent(monkeypatch, variables):
    monkeypatch.setattr(os, "environ", variables)
    assert not launch.reports_errors()


@pytest.mark.parametrize(
    "variables",
    [
        {"SLURM_NTASKS": "4", "SLURM_LOCALID": "0", "SLURM_TASKS_PER_NODE": "2(x2)"},  # sbatch
        STEP | PMI | {"SLURM_PTY_PORT": "1"},
        {"PMI_SIZE": "", "SLURM_STEP_NUM_TASKS": "many"},
    ],
)
def test_a_plain_process_is_no_rank(monkeypatch, variables):
    monkeypatch.setattr(os, "environ", variables)
    assert find_launch() is None


def test_each_node_finds_its_own_count_in_slurms_compressed_list(monkeypatch):
    rng = random.Random(0)
    for _ in range(50):
        counts = rng.choices([1, 2, 128], k=rng.randint(1, 30))
        runs = [(tasks, len(list(nodes))) for tasks, nodes in groupby(counts)]
        listed = ",".join(
            f"{tasks}(x{nodes})" if nodes > 1 else f"{tasks}" for tasks, nodes in runs
        )
        for node, expected in enumerate([*counts, 1]):  # and 1 for a node that is not listed
            variables = {"SLURM_STEP_TASKS_PER_NODE": listed, "SLURM_NODEID": str(node)}
            monkeypatch.setattr(os, "environ", variables)
            assert tasks_on_this_node() == expected


@pytest.mark.parametrize(
    ("words", "restarts", "status", "refusal"),
    [
        ([], 1, 3, None),
        ([], 2, 3, "three launches"),
        (["--max-seconds", "0.1"], 0, 3, "did not end in time"),
        (["--max-seconds", "0.1"], 0, 138, None),
        (["scale"], 0, 3, "cannot be resumed"),
    ],
)
def test_a_launch_that_saved_nothing_is_requeued_only_if_that_may_help(
    tmp_path, words, restarts, status, refusal
):
    """Shell functions stand in for Slurm's commands. A job that stays prints its document."""
    slurm = (
        'squeue() { echo 7 7 1:00:00 "(null)"; }; scontrol() { echo "$@"; }; sleep() { :; }; '
        f'srun() {{ echo document; return {status}; }}; source "$0"'
    )
    done = subprocess.run(
        ["bash", "-c", slurm, ROOT / "hostfiles/slurm.sbatch", *words, "--json"],
        env=os.environ | {"SLURM_JOB_ID": "7", "SLURM_RESTART_COUNT": str(restarts)},
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert done.returncode == status
    assert done.stdout == ("document\n" if refusal else "requeue Incomplete 7\n")
    assert (refusal or "asking Slurm to requeue") in done.stderr
