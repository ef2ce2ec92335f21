"""What a case of scripts/test-slurm works with: a folder, and the jobs that it starts there."""

import contextlib
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import psutil
from slurm_cluster import PATIENCE, wait_for

HERE = Path(__file__).resolve().parent
HOSTFILES = HERE.parents[1] / "hostfiles"
PROGRAM = ("python", "-m", "mpi_dopbc")
FOUR_RANKS = ("--nodes=2", "--ntasks-per-node=2")
# The rounds are few, since on a busy machine each waits for a core. A slow launch would take 300 s
# over them, so it never ends by itself.
RUN = ["--problem", f"{HERE}/slurm_problem.py:Paced", "-T", "150", "--window", "2"]
RUN += ["--checkpoint-every", "1", "--stall-seconds", "1000", "--seed", "2"]
RUN += ["--record-actions", "--no-report", "--no-hindsight"]
SLOW = {"SLOW": "1"}
# Slurm's commands take these as filters, which no job of the cases passes.
FILTERS = {"SQUEUE_PARTITION": "low", "SCANCEL_PARTITION": "low"}
SOON = 90  # seconds: generous on a busy machine, and far less than the runs' stall limit
NO_MPI_ON_N2 = '[ "$SLURM_NODEID" = 0 ] || export MPI4PY_LIBMPI=/nowhere/libmpi.so; exec "$@"'
_ENDED = ("COMPLETED", "FAILED", "CANCELLED", "TIMEOUT")


def untimed(path):
    """Return a file's content, but for the columns of `links.csv` that are measured by a clock."""
    if path.name != "links.csv":
        return path.read_bytes()
    rows = [line.split(",") for line in path.read_text().splitlines()]
    return [row[: rows[0].index("transfer_seconds")] for row in rows]


class Case:
    """Every process of a case has the case's folder in its environment, and is known by that."""

    def __init__(self, cluster, folder, libraries, unbroken):
        self.cluster, self.folder = cluster, folder
        self._libraries, self._unbroken = libraries, unbroken
        self._environment = cluster.environment | {"TEST_SLURM_CASE": str(folder)}
        folder.mkdir(parents=True)

    def library(self, package):
        """Return the variables that put first on the PATH a `python` with this MPI from PyPI."""
        return {"PATH": f"{self._libraries[package].result()}/bin:{os.environ['PATH']}"}

    def ask(self, *words, env=None):
        return self.cluster.ask(*words, cwd=self.folder, env=self._environment | (env or {}))

    def submit(self, *options, sbatch=(), env=None, script="slurm.sbatch"):
        """Submit a batch script as it ships, or one at a path, and return the job's id."""
        words = ("sbatch", "--parsable", *FOUR_RANKS, *sbatch, HOSTFILES / script, *options)
        return self.ask(*words, env=env)

    def python_that_first(self, command):
        """Return the variables that put on the PATH a `python` that first runs a shell command."""
        python = self.folder / "bin/python"  # Slurm would find it in the folder without any PATH
        python.parent.mkdir()
        python.write_text(f'#!/bin/sh\nset -- "{sys.executable}" "$@"\n{command}\nexec "$@"\n')
        python.chmod(0o755)
        return {"PATH": f"{python.parent}:{os.environ['PATH']}"}

    def start(self, *words, env=None, **streams):
        """Start a command on the controller's host. `finish` returns what it prints."""
        with (self.folder / "command.out").open("w") as log:
            streams = {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log} | streams
            how = {"cwd": self.folder, "env": self._environment | (env or {})}
            return subprocess.Popen(self.cluster.on_head(*words), **streams, **how)

    def finish(self, process, seconds=PATIENCE):
        return process.wait(seconds), (self.folder / "command.out").read_text()

    def run(self, *words, env=None):
        return self.finish(self.start(*words, env=env))

    def facts(self, job):
        return dict(re.findall(r"(\w+)=(\S*)", self.ask("scontrol", "show", "job", job)))

    def outcome(self, job, seconds=PATIENCE):
        """Wait for the job's end. Return its state, its exit status and its count of requeues."""

        def ended():
            facts = self.facts(job)
            return facts["JobState"] in _ENDED and facts

        facts = wait_for(ended, f"the end of job {job}", seconds)
        return facts["JobState"], int(facts["ExitCode"].split(":")[0]), int(facts["Restarts"])

    def assert_completes(self, job, requeues):
        outcome = self.outcome(job)
        assert outcome == ("COMPLETED", 0, requeues), f"job {job} ended as {outcome}"

    def output(self, job):
        return (self.folder / f"slurm-{job}.out").read_text()

    def document(self, job):
        """Return what a job printed under --json, which must be one document and nothing else."""
        return json.loads(self.output(job))

    def await_file(self, pattern):
        wait_for(lambda: any(self.folder.glob(pattern)), pattern)

    def await_checkpoint(self, run):
        self.await_file(f"{run}/checkpoint/*.npz")

    def summary(self, run):
        return json.loads((self.folder / run / "summary.json").read_text())

    def assert_unbroken(self, run, files=("actions.npy", "rounds.csv", "links.csv")):
        """The run's results must be, byte for byte, those of a run that nothing interrupted."""
        for name in files:
            expected = untimed(self._unbroken.result() / name)
            assert untimed(self.folder / run / name) == expected, f"{run}/{name} differs"

    def processes(self):
        """Return the case's living processes, each with its environment and its command line."""
        found = {}
        for process in self.cluster.processes():
            with contextlib.suppress(psutil.Error):
                if (variables := process.environ()).get("TEST_SLURM_CASE") == str(self.folder):
                    found[process] = variables, process.cmdline()
        return found

    def rank(self, number, **wanted):
        """Return the process of a rank. Where the case has several jobs, variables tell which."""
        wanted["SLURM_PROCID"] = str(number)
        for process, (variables, words) in self.processes().items():
            if wanted.items() <= variables.items() and tuple(words[1:3]) == PROGRAM[1:]:
                return process
        raise AssertionError(f"rank {number} is not running")


def errors(output):
    return re.findall(r"^mpi_dopbc: error: (.*)", output, re.MULTILINE)
