"""The cases of scripts/test-slurm that submit a script of hostfiles/. The longest come first."""

import json
import os
import shlex

from slurm_cluster import wait_for
from slurm_jobs import FILTERS, HOSTFILES, NO_MPI_ON_N2, PROGRAM, RUN, SLOW, SOON, errors

TWO_RANKS = "--ntasks-per-node=1"
ERRORS_APART = "--error=errors.out"
# As sitecustomize.py, this keeps each rank of a job's first launch in an import until it is let go.
SLOW_IMPORT = """
import os, pathlib, sys, time

def pause(event, details):
    if event == "import" and details[0] == os.environ["SLOW_MODULES"].split()[rank]:
        pathlib.Path(f"importing-{rank}").touch()
        while not os.path.exists("go"):
            time.sleep(0.1)

if "SLURM_RESTART_COUNT" not in os.environ:
    rank = int(os.environ["SLURM_PROCID"])
    sys.addaudithook(pause)
"""


def time_limit(c):
    job = c.submit(*RUN, sbatch=["--time=1"], env=SLOW | FILTERS)
    c.assert_completes(job, requeues=1)
    assert "Stopped by --max-seconds" in c.output(job)
    assert f"srun -n 4 python -m mpi_dopbc --resume runs/{job}" in c.output(job)
    assert c.summary(f"runs/{job}")["timing"]["launches"] == 2
    c.assert_unbroken(f"runs/{job}")


def preemption(c):
    """The job holds half of each node's cores, and one of a higher partition wants more."""
    sbatch = ["--partition=low", "--cpus-per-task=32", ERRORS_APART]
    job = c.submit(*RUN, "--json", sbatch=sbatch, env=SLOW)
    c.await_checkpoint(f"runs/{job}")
    c.ask("srun", "--nodes=2", "--ntasks=2", "--cpus-per-task=65", "--mpi=none", "true")
    c.assert_completes(job, requeues=1)
    assert "resuming after round" in (c.folder / "errors.out").read_text()
    assert c.document(job)["status"] == "finished"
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
    options = ("-T", 4, "--max-seconds", 1e-6, "--json")
    job = c.submit(*RUN, *options, sbatch=[TWO_RANKS, ERRORS_APART], env=inherited)
    c.assert_completes(job, requeues=1)
    assert c.document(job)["status"] == "finished"
    assert c.summary(f"runs/{job}")["rounds"] == 4


def comparison(c):
    options = ("--algorithm", "dopbc", "-T", 4, "--window", 2, "--no-report", "--no-hindsight")
    job = c.submit("compare", *options, "--max-seconds", 1e-6, sbatch=[TWO_RANKS])
    state, status, requeues = c.outcome(job)
    assert (state, status, requeues > 0) == ("COMPLETED", 0, True)
    assert json.loads((c.folder / f"runs/{job}/compare.json").read_text())["status"] == "finished"


def signal_before_python_listens(c, modules="mpi4py mpi_dopbc", launches=1):
    """Rank 1 dies of it, and rank 0 does not. The job begins again, and misses no folder."""
    (c.folder / "sitecustomize.py").write_text(SLOW_IMPORT)
    path = os.pathsep.join(filter(None, [str(c.folder), os.environ.get("PYTHONPATH")]))
    env = {"PYTHONPATH": path, "SLOW_MODULES": modules}
    job = c.submit(*RUN, "-T", 6, sbatch=[TWO_RANKS], env=env)
    for rank in (0, 1):
        c.await_file(f"importing-{rank}")
    c.ask("scancel", "--signal=USR1", job)
    (c.folder / "go").touch()
    c.assert_completes(job, requeues=1)
    assert c.summary(f"runs/{job}")["timing"]["launches"] == launches


def signal_while_the_libraries_load(c):
    """The ranks keep it until they can save, so both launches play rounds."""
    signal_before_python_listens(c, "numpy numpy", launches=2)


def folder_out_of_sight(c):
    """After a requeue from outside, the folder is gone, as if it were on another node's disk."""
    job = c.submit(*RUN, "--out", "run", sbatch=[TWO_RANKS, "--comment=my own"], env=SLOW)
    c.await_checkpoint("run")
    noted = "Comment=my own; mpi_dopbc saved on n1"
    wait_for(lambda: noted in c.ask("scontrol", "show", "job", job), "the job's note", SOON)
    c.ask("scontrol", "requeuehold", job)
    wait_for(lambda: not c.processes(), "the first launch to end")
    (c.folder / "run").rename(c.folder / "elsewhere")
    c.ask("scontrol", "release", job)
    assert c.outcome(job) == ("FAILED", 2, 1)
    assert "saved in run on n1, but n1 cannot see that" in c.output(job)
    assert not (c.folder / "run").exists()


def plain_job(c, export="NONE", script="slurm.sbatch", options=("-T", 100)):
    """It inherits no environment, but loads its own where the script says. Tasks have 3 cores."""
    wrapped = c.python_that_first('echo "$SLURM_CPUS_ON_NODE" >> cores')
    kept = {name: os.environ[name] for name in ("PYTHONPATH",) if name in os.environ}
    variables = kept | wrapped | {"TEST_SLURM_CASE": str(c.folder)}
    # The step has 4 of the job's 6 tasks. Unless it is told their cores, it takes all the job's.
    variables |= {"SLURM_NTASKS": 4, "SLURM_NPROCS": 4, "SLURM_NTASKS_PER_NODE": 2}
    loading = shlex.join(["export", *(f"{name}={value}" for name, value in variables.items())])
    text = (HOSTFILES / script).read_text().replace("#   module load openmpi", loading)
    (c.folder / script).write_text(text)
    sbatch = [f"--export={export}", "--cpus-per-task=3", "--ntasks-per-node=3"]
    sbatch.append("--exclusive=user")  # or the scaling study would hold up all the other cases
    job = c.submit(*options, "--out", "out", sbatch=sbatch, script=c.folder / script)
    c.assert_completes(job, requeues=0)
    assert (c.folder / "cores").read_text() == "6\n" * 4
    assert (c.folder / "out/report.html").exists()
    if script == "slurm.sbatch":  # the two nodes share one network, so they are one host
        assert (c.summary("out")["ranks"], c.summary("out")["timing"]["hosts"]) == (4, 1)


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
    job = c.submit(env=c.python_that_first(NO_MPI_ON_N2))
    assert c.outcome(job, SOON)[::2] == ("FAILED", 0)
    assert ["could be loaded on n2" in error for error in errors(c.output(job))] == [True]


def time_is_up_in_the_set_up(c):
    slow = "--problem", "routing", "--topology", "grid", "--agents", 900, "--param", "paths=100"
    job = c.submit(*slow, "--max-seconds", 1)
    assert c.outcome(job) == ("FAILED", 3, 0)
    assert "not requeued" in c.output(job)


def scaling_study(c):
    plain_job(c, "FOO=1", "scaling.sbatch", ("-T", 40, "--repeats", 1))
    study = json.loads((c.folder / "out/scaling.json").read_text())
    assert {row["ranks"] for row in study["rows"]} == {1, 2, 4}
    assert [node["names"] for node in study["platform"]["nodes"]] == [["n1", "n2"]]
    assert study["platform"]["job_id"].isdigit()
