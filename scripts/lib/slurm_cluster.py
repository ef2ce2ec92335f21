"""A real Slurm on one machine: munge, a controller and two nodes, which talk over loopback.

The cluster has a network namespace of its own, so its ports clash with nothing and no packet can
leave it. Each node has its own host name, /dev/shm and cores, as a real one would. Ranks that
shared the cores unawares would spin while they wait for each other, and slow every case.
"""

import contextlib
import os
import subprocess
import threading
import time
from pathlib import Path

import psutil

PROGRAMS = ("munged", "mungekey", "slurmctld", "slurmd", "sbatch", "unshare", "nsenter", "ip")
ADDRESSES = {"head": "127.0.0.2", "n1": "127.0.0.3", "n2": "127.0.0.4"}
NODES = ("n1", "n2")
PATIENCE = 240  # seconds for any one thing, which only a fault uses up
_STOPPED = threading.Event()  # once the cluster is gone, nothing is worth waiting for

# The nodes claim many more cores than there are, so that all the cases can run at once. Only jobs
# in the partition `low` can be pre-empted. A requeued job waits for `cred_expire` seconds.
CONFIGURATION = """\
ClusterName=test
SlurmctldHost=head
AuthInfo=socket={folder}/munge.socket,cred_expire=10
StateSaveLocation={folder}/head
SlurmctldPidFile={folder}/head/pid
SlurmdSpoolDir={folder}/%n
SlurmdPidFile={folder}/%n/pid
TmpFS={folder}/%n
MailProg=/bin/true
MessageTimeout=60
MinJobAge=3600
MpiDefault=pmi2
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
SchedulerParameters=batch_sched_delay=0,sched_interval=1
PreemptType=preempt/partition_prio
PreemptMode=REQUEUE
NodeName=n1 Port=6821 CPUs=128
NodeName=n2 Port=6822 CPUs=128
PartitionName=main Nodes=ALL Default=YES PriorityTier=2 PreemptMode=OFF
PartitionName=low Nodes=ALL PriorityTier=1
"""


def wait_for(condition, what, seconds=PATIENCE):
    """Return the first true value of `condition()`."""
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        if time.monotonic() > deadline or _STOPPED.wait(0.3):
            raise TimeoutError(f"waited in vain for {what}")
    return found


def _network_of(pid):
    """Return the name of a process's network namespace, or None if the process has ended."""
    with contextlib.suppress(OSError):
        return Path(f"/proc/{pid}/ns/net").readlink()
    return None


class Cluster:
    """While entered, the daemons run, and keep their state and their logs in `folder`."""

    def __init__(self, folder: Path):
        self.folder = folder
        self._daemons = []
        self._network = None
        # A job of another Slurm, or another launcher's settings, must not show through.
        foreign = ("SLURM_", "SBATCH_", "SRUN_", "SALLOC_", "SQUEUE_", "SCANCEL_", "PMI", "MPI4PY_")
        self.environment = {k: v for k, v in os.environ.items() if not k.startswith(foreign)}
        self.environment["SLURM_CONF"] = str(folder / "slurm.conf")

    def __enter__(self):
        with contextlib.ExitStack() as stack:
            stack.callback(self.__exit__)
            self._start()
            stack.pop_all()
        return self

    def __exit__(self, *_):
        _STOPPED.set()
        for daemon in reversed(self._daemons[1:]):
            daemon.terminate()
            with contextlib.suppress(subprocess.TimeoutExpired):
                daemon.wait(10)
        # Jobs outlive their daemons. munge goes last, since it keeps the namespace's name in use.
        for process in self.processes():
            if process.pid != self._daemons[0].pid:
                with contextlib.suppress(psutil.NoSuchProcess):
                    process.kill()
        for munge in self._daemons[:1]:
            munge.kill()
            munge.wait()

    def processes(self):
        """Return the living processes in the cluster's namespace, all of which began from here."""
        everyone = psutil.process_iter() if self._network else ()
        return [process for process in everyone if _network_of(process.pid) == self._network]

    def on_head(self, *words):
        """Return the words that run a command on the controller's host."""
        namespaces = ("--target", self._daemons[0].pid, "--net", "--mount", "--uts", "--wd=.")
        return [str(word) for word in ("nsenter", *namespaces, *words)]

    def ask(self, *words, **how):
        """Run one of Slurm's commands, and return what it prints."""
        how = {"env": self.environment, "stdin": subprocess.DEVNULL, "timeout": PATIENCE} | how
        done = subprocess.run(self.on_head(*words), capture_output=True, text=True, **how)
        if done.returncode:
            raise RuntimeError(f"{words[0]} failed: {done.stderr.strip()}")
        return done.stdout.strip()

    def _start(self):
        folder = self.folder
        for host in ADDRESSES:
            (folder / host).mkdir(parents=True)
        (folder / "slurm.conf").write_text(CONFIGURATION.format(folder=folder))
        hosts = {"localhost": "127.0.0.1"} | ADDRESSES
        (folder / "hosts").write_text("".join(f"{hosts[name]} {name}\n" for name in hosts))
        subprocess.run(["mungekey", "--create", f"--keyfile={folder}/munge.key"], check=True)

        # The first daemon makes the namespaces, and everything else enters them.
        steps = ["hostname head", "ip link set lo up", "mount --bind hosts /etc/hosts"]
        steps += [f"ip address add {address}/8 dev lo" for address in ADDRESSES.values()]
        files = {"key-file": "key", "socket": "socket", "pid-file": "pid", "seed-file": "seed"}
        munged = ["munged", "--foreground", "--force"]
        munged += [f"--{option}={folder}/munge.{ending}" for option, ending in files.items()]
        self._spawn("munge", _unshared(["--net", "--mount", "--uts"], steps, munged))
        self._await((folder / "munge.socket").exists, "munge to start")
        self._network = _network_of(self._daemons[0].pid)

        self._spawn("head", self.on_head("slurmctld", "-D"))
        cores = sorted(os.sched_getaffinity(0))
        for place, node in enumerate(NODES):
            own = ",".join(map(str, cores[place :: len(NODES)] or cores))
            steps = [f"hostname {node}", "mount -t tmpfs none /dev/shm"]
            slurmd = _unshared(["--mount", "--uts"], steps, ["slurmd", "-D", "-N", node])
            self._spawn(node, self.on_head("taskset", "--cpu-list", own, *slurmd))
        idle = ("sinfo", "--noheader", "--partition=main", "--states=idle", "--format=%D")
        self._await(lambda: self.ask(*idle) == str(len(NODES)), "the nodes to come up")

    def _spawn(self, name, words):
        with (self.folder / f"{name}.log").open("w") as log:
            streams = {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log}
            how = {"cwd": self.folder, "env": self.environment, "start_new_session": True}
            self._daemons.append(subprocess.Popen(words, **streams, **how))

    def _await(self, condition, what):
        def holds():
            if any(daemon.poll() is not None for daemon in self._daemons):
                logs = "".join(log.read_text() for log in self.folder.glob("*.log"))
                raise RuntimeError(f"a daemon ended while we waited for {what}:\n{logs}")
            return condition()

        wait_for(holds, what)


def _unshared(namespaces, steps, words):
    """Return the words that make namespaces, prepare them by shell commands, and run `words`."""
    return ["unshare", *namespaces, "sh", "-c", " && ".join([*steps, 'exec "$@"']), "sh", *words]
