"""The cases of scripts/test-slurm that launch without the batch script, under each MPI library."""

import json
import os
import re
import select
import shutil
import signal
import sysconfig

from slurm_jobs import FILTERS, FOUR_RANKS, HERE, NO_MPI_ON_N2, PROGRAM, RUN, SLOW, SOON, errors

SLOW_TO_EXIT = """
import os, sys, time, mpi_dopbc.cli
status = mpi_dopbc.cli.main()
sys.modules["mpi4py.MPI"].Finalize()
time.sleep(3 if os.environ["SLURM_PROCID"] == "3" else 0)
sys.exit(status)
"""
# A problem that runs the command from rank 0, with and without the launcher's socket.
CALLS_THE_COMMAND = """
import subprocess
from slurm_problem import Paced

class Calling(Paced):
    def feedback(self, t, rng):
        if t == 1:
            for closed in (True, False):
                line = f"python -m mpi_dopbc topology ring --json > child-{closed}"
                subprocess.run(line, shell=True, close_fds=closed, check=True)
        return super().feedback(t, rng)
"""
TWO_RANKS = ("--nodes=2", "--ntasks-per-node=1")
# Open MPI leaves out the loopback interface unless it is told.
OPEN_MPI = {"SLURM_MPI_TYPE": "pmix", "OMPI_MCA_pml": "ob1", "OMPI_MCA_btl_tcp_if_include": "lo"}


def bare_srun_keeps_status_3(c):
    """Slurm terminates the other ranks when the first exits, so here one is slow to do so."""
    srun = ("srun", *FOUR_RANKS, "--kill-on-bad-exit=1", "python", "-c", SLOW_TO_EXIT)
    assert c.run(*srun, *RUN, "--max-seconds", 1e-6)[0] == 3


def killed_rank(c, env=None):
    variables = SLOW | FILTERS | (env or {})
    srun = c.start("srun", *FOUR_RANKS, *PROGRAM, *RUN, "--out", "run", env=variables)
    c.await_checkpoint("run")
    c.rank(3).kill()
    assert c.finish(srun, SOON)[0] not in (0, 3)
    assert c.run("srun", *FOUR_RANKS, *PROGRAM, "--resume", "run", env=env)[0] == 0
    c.assert_unbroken("run", ["actions.npy"])


def node_without_mpi(c, env=None):
    variables = FILTERS | (env or {})
    srun = c.start("srun", *FOUR_RANKS, "sh", "-c", NO_MPI_ON_N2, "sh", *PROGRAM, env=variables)
    status, output = c.finish(srun, SOON)
    assert status not in (0, 3)
    assert ["no MPI library could be loaded on n2" in error for error in errors(output)] == [True]


def node_without_mpi_or_scancel(c):
    """As in a container. The node can then end the job only by PMI, the launcher's protocol."""
    words = ("sh", "-c", f"PATH={sysconfig.get_path('scripts')}; {NO_MPI_ON_N2}", "sh", *PROGRAM)
    status, output = c.finish(c.start("srun", *FOUR_RANKS, *words), SOON)
    assert status not in (0, 3)
    assert len(errors(output)) == 1


def a_run_for_each_task(c):
    """It is refused, with or without a protocol, and the remedy that is named works."""
    options = "-T 4 --no-report --no-hindsight --seed $SLURM_PROCID --out farm-$SLURM_PROCID"
    farm = (*TWO_RANKS, "bash", "-c", f"{' '.join(PROGRAM)} {options}")
    status, output = c.run("srun", *farm)
    [error] = errors(output)
    assert (status, "different arguments" in error) == (2, True)
    name, value = re.search(r"set (\w+)=(\w+)", error).groups()
    assert name in errors(c.run("srun", "--mpi=none", *farm)[1])[0]
    assert not any(c.folder.glob("farm-*"))
    assert c.run("srun", *farm, env={name: value})[0] == 0
    for task in (0, 1):
        assert (c.summary(f"farm-{task}")["seed"], c.summary(f"farm-{task}")["ranks"]) == (task, 1)


def subprocess_of_a_rank(c, env=None):
    shutil.copy(HERE / "slurm_problem.py", c.folder)
    (c.folder / "calling.py").write_text(CALLS_THE_COMMAND)
    options = ("--problem", "calling.py:Calling", "-T", 2, "--no-report", "--no-hindsight")
    srun = c.start("srun", *TWO_RANKS, *PROGRAM, *options, "--out", "run", env=env)
    assert c.finish(srun, SOON)[0] == 0
    assert c.summary("run")["ranks"] == 2
    for closed in (True, False):
        assert json.loads((c.folder / f"child-{closed}").read_text())["name"] == "ring"


def small_shared_memory(c):
    small = 'mount -t tmpfs -o size=2m none /dev/shm && exec "$@"'
    srun = ("srun", "--nodes=1", "--ntasks=3", "unshare", "--mount", "sh", "-c", small, "sh")
    status, output = c.run(*srun, *PROGRAM)
    assert status not in (0, 3)
    assert ["for 3 ranks" in error for error in errors(output)] == [True]


def interactive_shell(c):
    """What is typed, or run by a batch script, is one process. srun and mpirun still start jobs."""
    doctor = " ".join([*PROGRAM, "doctor"])
    lines = {
        f"{doctor} > typed": "1 rank on 1 host",
        f'echo "$({doctor})" > substituted': "1 rank on 1 host",
        f"sbatch --wait --wrap '{doctor}' --output batch": "1 rank on 1 host",
        f"srun --overlap {doctor} > by-srun": "4 ranks on 1 host with 2 names",
        f"SLURM_OVERLAP=1 mpirun -n 4 {doctor} > by-mpirun": "4 ranks on 1 host with 2 names",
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


def debians_mpich(c):
    """The refusal names a remedy, and the remedy works."""
    library = f"/usr/lib/{sysconfig.get_config_var('MULTIARCH')}/libmpich.so.12"
    env = c.library(None) | {"MPI4PY_LIBMPI": library, "HOME": str(c.folder)}
    [error] = errors(c.run(*PROGRAM, "doctor", env=env)[1])
    remedy = re.search("`(mkdir [^`]*)`", error)[1]
    status, output = c.run("bash", "-c", f'{remedy} && "$@"', "bash", *PROGRAM, "doctor", env=env)
    assert status == 0
    assert re.search(r"library +MPICH", output)


def open_mpi_killed_rank(c):
    killed_rank(c, c.library("openmpi") | OPEN_MPI)


def open_mpi_subprocess_of_a_rank(c):
    subprocess_of_a_rank(c, c.library("openmpi") | OPEN_MPI)


def open_mpi_node_without_mpi(c):
    node_without_mpi(c, c.library("openmpi") | OPEN_MPI)


def open_mpi_under_the_wrong_protocol(c):
    status, output = c.run("srun", *FOUR_RANKS, "--mpi=pmi2", *PROGRAM, env=c.library("openmpi"))
    assert status not in (0, 3)
    assert {"usually --mpi=pmix" in error for error in errors(output)} == {True}


def intel_mpi(c):
    """A run is stopped under Intel's mpiexec, and goes on under srun with each protocol."""
    env = c.library("impi-rt")
    mpiexec = c.start("mpiexec", "-n", 4, *PROGRAM, *RUN, "--out", "run", env=env | SLOW)
    c.await_checkpoint("run")
    mpiexec.send_signal(signal.SIGTERM)
    output = c.finish(mpiexec)[1]
    assert "Stopped by SIGTERM" in output
    assert "mpiexec -n 4 python -m mpi_dopbc --resume run" in output
    resume = (*PROGRAM, "--resume", "run")
    assert c.run("srun", *FOUR_RANKS, "--mpi=pmix", *resume, "--max-seconds", 1e-6, env=env)[0] == 3
    assert c.run("srun", *FOUR_RANKS, "--mpi=pmi2", *resume, env=env)[0] == 0
    assert '"Intel MPI' in (c.folder / "run/settings.json").read_text()
    c.assert_unbroken("run", ["actions.npy"])


def intel_mpi_under_a_foreign_launcher(c):
    told = {"OMPI_COMM_WORLD_SIZE": "2", "OMPI_COMM_WORLD_RANK": "0"}
    status, output = c.run(*PROGRAM, env=c.library("impi-rt") | told)
    assert (status, len(output.splitlines())) == (2, 1)
    assert "is from another MPI" in output
