"""Hosts made of network namespaces on this machine, whose links lead nowhere else.

It needs root on Linux, iproute2 and MPICH's `mpirun`. A link with a real delay also needs Debian's
vde-switch and vde-wirefilter. Everything is removed when the `with` block ends.
"""

import contextlib
import itertools
import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

PATIENCE = 120  # seconds for one run
_UNDER_WAY = 1.0  # seconds from a run's folder to well within its rounds
_NETWORKS = itertools.count()

# Stands in for ssh, which gets options, a host and a command line.
_REMOTE_SHELL = """#!/bin/sh
while [ "${{1#-}}" != "$1" ]; do shift; done
number=${{1##*.}}
shift
[ "$number" = 1 ] || clock="{clock}"
exec ip netns exec "{prefix}-$number" unshare --uts $clock sh -c "hostname host$number && exec $*"
"""


class NoHostsError(Exception):
    """This machine cannot make such hosts. The message says why."""


def ip(words):
    return subprocess.run(["ip", *words.split()], check=True, capture_output=True, text=True).stdout


class Hosts(contextlib.ExitStack):
    """So many hosts on one bridge, or two that are joined by a slow link.

    Args:
        delay: Milliseconds in each direction, such as "5", or "5+3" for jitter of 3 either way.
        clock_ahead: The whole seconds by which the clocks of all hosts but the first are ahead.
    """

    def __init__(self, count=2, delay=None, clock_ahead=0):
        super().__init__()
        self._prefix, self._delay = f"dopbc-{os.getpid()}-{next(_NETWORKS)}", delay
        self._clock = f"--time --monotonic {clock_ahead} --fork" if clock_ahead else ""
        self.addresses = {f"{self._prefix}-{n}": f"10.77.0.{n}" for n in range(1, count + 1)}

    def __enter__(self):
        tools = ["ip", "unshare", "mpirun", *(["vde_switch", "wirefilter"] if self._delay else [])]
        if missing := [tool for tool in tools if not shutil.which(tool)]:
            raise NoHostsError(f"{missing[0]} is not on the PATH")
        if b"HYDRA" not in subprocess.run(["mpirun", "--version"], capture_output=True).stdout:
            raise NoHostsError("the mpirun on the PATH is not MPICH's")
        for number in (signal.SIGTERM, signal.SIGHUP):  # so that the hosts are removed then too
            signal.signal(number, lambda number, _: sys.exit(128 + number))
        try:
            self._build()
        except BaseException as error:
            self.close()
            if isinstance(error, subprocess.CalledProcessError):
                raise NoHostsError(f"`{' '.join(error.cmd)}`: {error.stderr.strip()}") from error
            raise
        return self

    def mpirun(self, *ranks):
        """Return the words that start so many ranks on each host."""
        lines = (f"{one}:{n}\n" for one, n in zip(self.addresses.values(), ranks, strict=True))
        (hostfile := self.folder / "hosts").write_text("".join(lines))
        return [
            *(self._shell, "10.77.0.1", "mpirun", "-f", hostfile, "-iface", "eth0"),
            *("-launcher", "ssh", "-launcher-exec", self._shell, "-n", sum(ranks)),
            *("-genv", "UCX_TLS", "tcp,self"),  # or the data would go through shared memory
        ]

    def bytes_sent(self):
        links = (json.loads(ip(f"-n {one} -json -stats link show eth0")) for one in self.addresses)
        return sum(link[0]["stats64"]["tx"]["bytes"] for link in links)

    def ping_seconds(self, count=40):
        """Return the times of some pings from the first host to the second."""
        words = f"netns exec {self._prefix}-1 ping -c {count} -i 0.02 -w 10 10.77.0.2"
        return [float(part.split()[0]) / 1e3 for part in ip(words).split("time=")[1:]]

    def suspend(self, run, folder, seconds):
        """Once the run in this folder is under way, stop the second host's rank for a while."""
        deadline = time.monotonic() + PATIENCE
        while not (folder / "checkpoint").exists() and run.poll() is None:
            assert time.monotonic() < deadline, "the run did not begin"
            time.sleep(0.02)
        time.sleep(_UNDER_WAY)
        (rank,) = (
            pid
            for pid in map(int, ip(f"netns pids {self._prefix}-2").split())
            if b"mpi_dopbc" in Path(f"/proc/{pid}/cmdline").read_bytes()
        )
        os.kill(rank, signal.SIGSTOP)
        time.sleep(seconds)
        os.kill(rank, signal.SIGCONT)

    def _build(self):
        self.folder = Path(self.enter_context(tempfile.TemporaryDirectory()))
        self._shell, wire = self.folder / "remote-shell", f"{self._prefix}-wire"
        self._shell.write_text(_REMOTE_SHELL.format(prefix=self._prefix, clock=self._clock))
        self._shell.chmod(0o755)
        self._add_namespace(wire)
        for port, (host, address) in enumerate(self.addresses.items()):
            bridge = f"bridge{port if self._delay else 0}"
            if self._delay or not port:
                ip(f"-n {wire} link add {bridge} up type bridge")
            self._add_namespace(host)
            ip(f"-n {wire} link add port{port} type veth peer name eth0 netns {host}")
            ip(f"-n {wire} link set port{port} master {bridge} up")
            ip(f"-n {host} address add {address}/24 dev eth0")
            ip(f"-n {host} link set eth0 up")
            ip(f"-n {host} link set lo up")
            if self._delay:
                ip(f"-n {wire} tuntap add tap{port} mode tap")
                ip(f"-n {wire} link set tap{port} master {bridge} up")
        if self._delay:
            self._join_slowly(wire)

    def _join_slowly(self, wire):
        """Pass the frames between the two bridges through a hub and a filter that delays them."""
        hub = self.folder / "hub"
        self._start(wire, "vde_switch", "--hub", "--tap", "tap0", "--sock", hub)
        deadline = time.monotonic() + 10
        while not (hub / "ctl").exists():
            if time.monotonic() > deadline:
                raise NoHostsError("vde_switch did not start")
            time.sleep(0.02)
        self._start(wire, "wirefilter", "-v", f"{hub}:tap://tap1", "-d", self._delay)

    def _start(self, namespace, *words):
        # Both programs end when their input does, so they get a pipe that stays open.
        quiet = {
            "stdin": subprocess.PIPE,
            "stdout": subprocess.DEVNULL,
            "stderr": subprocess.DEVNULL,
        }
        process = subprocess.Popen(["ip", "netns", "exec", namespace, *words], **quiet)
        self.enter_context(process)
        self.callback(process.kill)

    def _add_namespace(self, name):
        ip(f"netns add {name}")
        self.callback(_remove_namespace, name)


def _remove_namespace(name):
    for pid in ip(f"netns pids {name}").split():
        with contextlib.suppress(ProcessLookupError):
            os.kill(int(pid), signal.SIGKILL)
    ip(f"netns delete {name}")


def start_run(launcher, out, *options):
    """Begin a run without a report or a regret, unless the options ask for one."""
    words = [
        *launcher,
        sys.executable,
        "-m",
        "mpi_dopbc",
        "--no-report",
        "--no-hindsight",
        *options,
    ]
    words += ["--record-actions", "--out", out, "--json", "--quiet"]
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(list(map(str, words)), text=True, **pipes)


def summary_of(process):
    try:
        out, err = process.communicate(timeout=PATIENCE)
    finally:
        process.kill()
    if process.returncode:
        sys.exit(err)
    return json.loads(out)


def run(launcher, out, *options):
    """Return a run's summary."""
    return summary_of(start_run(launcher, out, *options))


def actions(summary):
    """Return a run's actions, as the bytes of their file."""
    return Path(summary["folder"], "actions.npy").read_bytes()
