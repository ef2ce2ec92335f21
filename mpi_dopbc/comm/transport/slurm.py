"""What is special about srun. Slurm calls one launch a step, and its processes tasks.

mpirun ends a job as soon as one rank is gone. srun by default lets the other tasks wait for it,
and where a site sets KillOnBadExit it terminates them even for the status of a run that stopped.
"""

from __future__ import annotations

import atexit
import contextlib
import os
import re
import signal
import subprocess
from pathlib import Path

# Reads a line from its rank, which writes one if it exits in good order. If the rank dies instead,
# the pipe closes empty. The pause saves Slurm a request from every rank when it is already ending
# the step. Signals that ask the run to stop reach this shell too, and must not end it.
_SENTINEL = 'trap "" INT TERM USR1; read -r _ || { sleep 1; exec scancel --signal=KILL "$0"; }'


def inherits_its_step() -> bool:
    """Return whether this process has a step's variables without being one of its tasks.

    That is so for a command typed into the shell of `srun --pty bash`, and for the plain processes
    of a batch job that was submitted from that shell.
    """
    task = os.environ.get("SLURM_TASK_PID", "")  # the process that Slurm itself started
    if not task.isdecimal():
        return "SLURM_PTY_PORT" in os.environ
    return _is_batch_script(int(task)) or _is_our_shell(int(task))


def tasks_on_this_node() -> int:
    """Read this node's entry in a list such as "2(x3),1": three nodes of 2 tasks, and one of 1."""
    listed = re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ.get("SLURM_STEP_TASKS_PER_NODE", ""))
    counts = [int(tasks) for tasks, nodes in listed for _ in range(int(nodes or 1))]
    try:
        return counts[int(os.environ["SLURM_NODEID"])]
    except (KeyError, ValueError, IndexError):
        return 1


def end_the_step_if_this_rank_dies() -> None:
    """Leave a small process beside this rank, which cancels the step if the rank is killed."""
    if (step := _step()) is None:
        return
    with contextlib.suppress(OSError):  # the stall limit still ends the job
        sentinel = subprocess.Popen(
            ["/bin/sh", "-c", _SENTINEL, step],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        atexit.register(sentinel.communicate, b"\n")


def keep_the_exit_status() -> None:
    """Ignore SIGTERM in a task that is about to exit, since srun would return 143 for it."""
    signal.signal(signal.SIGTERM, signal.SIG_IGN)


def terminate_the_step() -> bool:
    """Send SIGTERM to all the tasks of this step, and return whether Slurm took the request."""
    if (step := _step()) is None:
        return False
    try:
        words = ["scancel", "--signal=TERM", step]
        return subprocess.run(words, capture_output=True, check=False).returncode == 0
    except OSError:  # as in a container without Slurm's commands
        return False


def _is_batch_script(task: int) -> bool:
    with contextlib.suppress(OSError):
        return b"/slurm_script\0" in Path(f"/proc/{task}/cmdline").read_bytes()
    return False


def _is_our_shell(task: int) -> bool:
    """Return whether the task is an interactive shell, into which this command was typed.

    SLURM_PTY_PORT alone does not show it: `srun --pty` can also start a real job, and so can srun
    inside that shell, whose tasks inherit the variable.
    """
    if "SLURM_PTY_PORT" not in os.environ or task == os.getpid():
        return False
    try:
        has_the_terminal = os.getsid(task) == task
    except OSError:  # a container hides the task
        return os.isatty(0)
    # An interactive shell gives each command a process group of its own, except inside $(...),
    # where it has the command ignore the terminal's stop signal. A wrapper script does neither.
    typed = os.getpgrp() != task or signal.getsignal(signal.SIGTSTP) == signal.SIG_IGN
    return has_the_terminal and typed


def _step() -> str | None:
    job, step = os.environ.get("SLURM_JOB_ID"), os.environ.get("SLURM_STEP_ID")
    return f"{job}.{step}" if job and step else None
