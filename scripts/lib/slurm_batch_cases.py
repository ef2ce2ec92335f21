"""The cases of scripts/test-slurm that submit a script of hostfiles/. The longest come first."""

import json
import os
import re
import sys

from slurm_jobs import NO_MPI_ON_N2, PROGRAM, RUN, SLOW, SOON, errors


def time_limit(c):
    job = c.submit(*RUN, sbatch=["--time=1"], env=SLOW)
    c.assert_completes(job, requeues=1)
    assert "Stopped by --max-seconds" in c.output(job)
    assert f"srun -n 4 python -m mpi_dopbc --resume runs/{job}" in c.output(job)
    assert c.summary(f"runs/{job}")["timing"]["launches"] == 2
    c.assert_unbroken(f"runs/{job}")


def preemption(c):
    """The job holds half of each node's cores, and one of a higher partition wants more."""
    job = c.submit(*RUN, sbatch=["--partition=low", "--cpus-per-task=32"], env=SLOW)
    c.await_checkpoint(f"runs/{job}")
    c.ask("srun", "--nodes=2", "--ntasks=2", "--cpus-per-task=65", "--mpi=none", "true")
    c.assert_completes(job, requeues=1)
    assert "resuming after round" in c.output(job)
    c.assert_unbroken(f"runs/{job}")


def array(c):
    """The last task, whose SLURM_JOB_ID is the whole array's, requeues itself and no other."""
    job = c.submit(*RUN, "--seed", "%a", sbatch=["--array=0-2"], env=SLOW)
    cancelled, running, stopped = tasks = [f"{job}_{index}" for index in range(3)]
    for task in tasks:
        c.await_checkpoint(f"runs/{task}")
    c.ask("scancel", cancelled)
    c.ask("scancel", "--signal=USR1", stopped)
    c.assert_completes(stopped, requeues=1)
    assert c.facts(running)["JobState"] == "RUNNING"
    c.ask("scancel", running)
    assert [c.outcome(task)[::2] for task in (cancelled, running)] == [("CANCELLED", 0)] * 2
    c.assert_unbroken(f"runs/{stopped}")


def kill_on_bad_exit(c):
    options = ("--out=my run", "--max-seconds", 3000)  # more than the job has, so it must give way
    job = c.submit(*RUN, *options, env=SLOW | {"SLURM_KILL_BAD_EXIT": "1"}, sbatch=["--time=30"])
    c.await_checkpoint("my run")
    assert 1400 < int(c.rank(0).cmdline()[-1]) <= 1500
    c.ask("scancel", "--signal=USR1", job)
    c.assert_completes(job, requeues=1)
    c.assert_unbroken("my run")


def shorter_limit_of_the_users(c):
    """The job also has an array's variables, as it would if one of its tasks had submitted it."""
    inherited = {"SLURM_ARRAY_JOB_ID": "999", "SLURM_ARRAY_TASK_ID": "0"}
    job = c.submit(*RUN, "-T", 4, "--max-seconds", 1e-6, "--json", env=inherited)
    c.assert_completes(job, requeues=1)
    assert re.findall(r'^  "status": "(\w+)"', c.output(job), re.MULTILINE) == [
        "stopped",
        "finished",
    ]
    assert c.summary(f"runs/{job}")["rounds"] == 4


def plain_job(c):
    job = c.submit("-T", 100)
    c.assert_completes(job, requeues=0)
    summary = c.summary(f"runs/{job}")
    assert (summary["ranks"], summary["timing"]["hosts"]) == (4, 1)  # the nodes share a network
    assert (c.folder / f"runs/{job}/report.html").exists()


def cancel_and_resume(c):
    job = c.submit(*RUN, "--out", "mine", env=SLOW)
    c.await_checkpoint("mine")
    c.ask("scancel", job)
    assert c.outcome(job)[::2] == ("CANCELLED", 0)
    c.assert_completes(c.submit("--resume", "mine"), requeues=0)
    c.assert_unbroken("mine")


def old_run_in_the_jobs_folder(c):
    job = c.submit(*RUN, sbatch=["--hold"])
    c.ask(*PROGRAM, "-T", 5, "--no-report", "--no-hindsight", "--out", f"runs/{job}")
    c.ask("scontrol", "release", job)
    assert c.outcome(job) == ("FAILED", 2, 0)
    assert "already exists" in "".join(errors(c.output(job)))
    assert c.summary(f"runs/{job}")["rounds"] == 5


def batch_job_with_a_killed_rank(c):
    """It is an array's last task, which has the array's id. The other task must be left alone."""
    job = c.submit(*RUN, sbatch=["--array=0-1"], env=SLOW)
    for index in (0, 1):
        c.await_checkpoint(f"runs/{job}_{index}")
    c.rank(1, SLURM_JOB_ID=job).kill()
    assert c.outcome(f"{job}_1", SOON)[::2] == ("FAILED", 0)
    assert c.rank(1, SLURM_ARRAY_TASK_ID="0").is_running()
    c.ask("scancel", f"{job}_0")


def batch_job_with_a_node_without_mpi(c):
    python = c.folder / "python"
    python.write_text(f'#!/bin/sh\nset -- "{sys.executable}" "$@"\n{NO_MPI_ON_N2}\n')
    python.chmod(0o755)
    job = c.submit(env={"PATH": f"{c.folder}:{os.environ['PATH']}"})
    assert c.outcome(job, SOON)[::2] == ("FAILED", 0)
    assert ["could be loaded on n2" in error for error in errors(c.output(job))] == [True]


def time_is_up_in_the_set_up(c):
    slow = "--problem", "routing", "--topology", "grid", "--agents", 900, "--param", "paths=100"
    job = c.submit(*slow, "--max-seconds", 1)
    assert c.outcome(job) == ("FAILED", 3, 0)
    assert "not requeued" in c.output(job)


def scaling_study(c):
    job = c.submit("-T", 40, "--repeats", 1, "--out", "study", script="scaling.sbatch")
    c.assert_completes(job, requeues=0)
    study = json.loads((c.folder / "study/scaling.json").read_text())
    assert {row["ranks"] for row in study["rows"]} == {1, 2, 4}
    assert [node["names"] for node in study["platform"]["nodes"]] == [["n1", "n2"]]
    assert study["platform"]["job_id"] == str(job)
    assert (c.folder / "study/report.html").exists()
