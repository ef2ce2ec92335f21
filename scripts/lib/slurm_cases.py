"""The cases of scripts/test-slurm. Each is a function of a `Case`, and the longest come first."""

import os
import re
import select
import signal
import sysconfig

from slurm_jobs import FOUR_RANKS, PROGRAM, RUN, SLOW, errors

CASES = []
SOON = 90  # seconds: generous on a busy machine, and far less than the runs' stall limit
NO_MPI_ON_N2 = '[ "$SLURM_NODEID" = 0 ] || export MPI4PY_LIBMPI=/nowhere/libmpi.so; exec "$@"'
# Open MPI leaves out the loopback interface unless it is told.
OPEN_MPI = {"SLURM_MPI_TYPE": "pmix", "OMPI_MCA_pml": "ob1", "OMPI_MCA_btl_tcp_if_include": "lo"}


def case(function):
    CASES.append(function)
    return function


@case
def time_limit(c):
    job = c.submit(*RUN, sbatch=["--time=1"], env=SLOW)
    c.assert_completes(job, requeues=1)
    assert "Stopped by --max-seconds" in c.output(job)
    assert c.summary(f"runs/{job}")["timing"]["launches"] == 2
    c.assert_unbroken(f"runs/{job}")


@case
def preemption(c):
    """The job holds half of each node's cores, and one of a higher partition wants more."""
    job = c.submit(*RUN, sbatch=["--partition=low", "--cpus-per-task=32"], env=SLOW)
    c.await_checkpoint(f"runs/{job}")
    c.ask("srun", "--nodes=2", "--ntasks=2", "--cpus-per-task=65", "--mpi=none", "true")
    c.assert_completes(job, requeues=1)
    assert "resuming after round" in c.output(job)
    c.assert_unbroken(f"runs/{job}")


@case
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


@case
def kill_on_bad_exit(c):
    options = ("--out=my run", "--max-seconds", 3000)  # more than the job has, so it must give way
    job = c.submit(*RUN, *options, env=SLOW | {"SLURM_KILL_BAD_EXIT": "1"}, sbatch=["--time=30"])
    c.await_checkpoint("my run")
    assert 1400 < int(c.rank(0).cmdline()[-1]) <= 1500
    c.ask("scancel", "--signal=USR1", job)
    c.assert_completes(job, requeues=1)
    c.assert_unbroken("my run")


@case
def plain_job(c):
    job = c.submit("-T", 100)
    c.assert_completes(job, requeues=0)
    summary = c.summary(f"runs/{job}")
    assert (summary["ranks"], summary["timing"]["hosts"]) == (4, 2)
    assert (c.folder / f"runs/{job}/report.html").exists()


@case
def cancel_and_resume(c):
    job = c.submit(*RUN, "--out", "mine", env=SLOW)
    c.await_checkpoint("mine")
    c.ask("scancel", job)
    assert c.outcome(job)[::2] == ("CANCELLED", 0)
    c.assert_completes(c.submit("--resume", "mine"), requeues=0)
    c.assert_unbroken("mine")


@case
def old_run_in_the_jobs_folder(c):
    job = c.submit(*RUN, sbatch=["--hold"])
    c.ask(*PROGRAM, "-T", 5, "--no-report", "--no-hindsight", "--out", f"runs/{job}")
    c.ask("scontrol", "release", job)
    assert c.outcome(job) == ("FAILED", 2, 0)
    assert "already exists" in "".join(errors(c.output(job)))
    assert c.summary(f"runs/{job}")["rounds"] == 5


@case
def bare_srun_keeps_status_3(c):
    words = (*FOUR_RANKS, "--kill-on-bad-exit=1", *PROGRAM, *RUN, "--max-seconds", 1e-6)
    assert c.run("srun", *words)[0] == 3


@case
def killed_rank(c, env=None):
    srun = c.start("srun", *FOUR_RANKS, *PROGRAM, *RUN, "--out", "run", env=SLOW | (env or {}))
    c.await_checkpoint("run")
    c.rank(3).kill()
    assert c.finish(srun, SOON)[0] not in (0, 3)
    assert c.run("srun", *FOUR_RANKS, *PROGRAM, "--resume", "run", env=env)[0] == 0
    c.assert_unbroken("run", ["actions.npy"])


@case
def node_without_mpi(c, env=None):
    srun = c.start("srun", *FOUR_RANKS, "sh", "-c", NO_MPI_ON_N2, "sh", *PROGRAM, env=env)
    status, output = c.finish(srun, SOON)
    assert status not in (0, 3)
    assert ["no MPI library could be loaded on n2" in error for error in errors(output)] == [True]


@case
def node_without_mpi_or_scancel(c):
    """As in a container. The node can then end the job only by PMI, the launcher's protocol."""
    words = ("sh", "-c", f"PATH={sysconfig.get_path('scripts')}; {NO_MPI_ON_N2}", "sh", *PROGRAM)
    status, output = c.finish(c.start("srun", *FOUR_RANKS, *words), SOON)
    assert status not in (0, 3)
    assert len(errors(output)) == 1


@case
def small_shared_memory(c):
    small = 'mount -t tmpfs -o size=2m none /dev/shm && exec "$@"'
    srun = ("srun", "--nodes=1", "--ntasks=3", "unshare", "--mount", "sh", "-c", small, "sh")
    status, output = c.run(*srun, *PROGRAM)
    assert status not in (0, 3)
    assert ["for 3 ranks" in error for error in errors(output)] == [True]


@case
def interactive_shell(c):
    """What is typed, or run by a batch script, is one process. srun and mpirun still start jobs."""
    doctor = " ".join([*PROGRAM, "doctor"])
    lines = {
        f"{doctor} > typed": "1 rank on 1 host",
        f'echo "$({doctor})" > substituted': "1 rank on 1 host",
        f"sbatch --wait --wrap '{doctor}' --output batch": "1 rank on 1 host",
        f"srun --overlap {doctor} > by-srun": "4 ranks on 2 hosts",
        f"SLURM_OVERLAP=1 mpirun -n 4 {doctor} > by-mpirun": "4 ranks on 2 hosts",
    }
    (c.folder / "commands").write_text("".join(f"{line} < /dev/null\n" for line in lines))
    srun = ("srun", "--quiet", *FOUR_RANKS, "--pty", "bash", "--norc")
    keyboard, terminal = os.openpty()
    shell = c.start(*srun, stdin=terminal, stdout=terminal)
    assert select.select([keyboard], [], [], SOON)[0], "the shell shows no prompt"
    os.write(keyboard, b"source commands; exit\n")
    assert c.finish(shell)[0] == 0
    os.close(keyboard)
    os.close(terminal)
    for line, expected in lines.items():
        assert expected in (c.folder / line.split()[-1]).read_text(), line


@case
def debians_mpich(c):
    """The refusal names a remedy, and the remedy works."""
    library = f"/usr/lib/{sysconfig.get_config_var('MULTIARCH')}/libmpich.so.12"
    env = c.library(None) | {"MPI4PY_LIBMPI": library, "HOME": str(c.folder)}
    [error] = errors(c.run(*PROGRAM, "doctor", env=env)[1])
    remedy = re.search("`(.*)`", error)[1]
    status, output = c.run("bash", "-c", f'{remedy} && "$@"', "bash", *PROGRAM, "doctor", env=env)
    assert status == 0
    assert re.search(r"library +MPICH", output)


@case
def open_mpi_killed_rank(c):
    killed_rank(c, c.library("openmpi") | OPEN_MPI)


@case
def open_mpi_node_without_mpi(c):
    node_without_mpi(c, c.library("openmpi") | OPEN_MPI)


@case
def open_mpi_under_the_wrong_protocol(c):
    status, output = c.run("srun", *FOUR_RANKS, "--mpi=pmi2", *PROGRAM, env=c.library("openmpi"))
    assert status not in (0, 3)
    assert {"usually --mpi=pmix" in error for error in errors(output)} == {True}


@case
def intel_mpi(c):
    """A run is stopped under Intel's mpiexec, and goes on under srun with each protocol."""
    env = c.library("impi-rt")
    mpiexec = c.start("mpiexec", "-n", 4, *PROGRAM, *RUN, "--out", "run", env=env | SLOW)
    c.await_checkpoint("run")
    mpiexec.send_signal(signal.SIGTERM)
    assert "Stopped by SIGTERM" in c.finish(mpiexec)[1]
    resume = (*PROGRAM, "--resume", "run")
    assert c.run("srun", *FOUR_RANKS, "--mpi=pmix", *resume, "--max-seconds", 1e-6, env=env)[0] == 3
    assert c.run("srun", *FOUR_RANKS, "--mpi=pmi2", *resume, env=env)[0] == 0
    assert '"Intel MPI' in (c.folder / "run/settings.json").read_text()
    c.assert_unbroken("run", ["actions.npy"])


@case
def intel_mpi_under_a_foreign_launcher(c):
    told = {"OMPI_COMM_WORLD_SIZE": "2", "OMPI_COMM_WORLD_RANK": "0"}
    status, output = c.run(*PROGRAM, env=c.library("impi-rt") | told)
    assert (status, len(output.splitlines())) == (2, 1)
    assert "is from another MPI" in output
