"""`run`, and the result that it returns."""

from __future__ import annotations

import contextlib
import dataclasses
import os
import shutil
import signal
import tempfile
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from mpi_dopbc.arrays import Floats
from mpi_dopbc.engine.job import Job, execute
from mpi_dopbc.engine.stopping import Stopper
from mpi_dopbc.errors import RunError
from mpi_dopbc.problems.problem import Problem
from mpi_dopbc.results.folder import RunFolder
from mpi_dopbc.results.rounds import read_rounds
from mpi_dopbc.settings import read_options
from mpi_dopbc.transport.launch import open_world


@dataclass(frozen=True, eq=False)
class Result:
    """A finished run. Every rank has the summary; the arrays are on rank 0 alone."""

    cost: float
    """The sum of f_t at the executed actions."""
    hindsight_cost: float | None
    """The same at the best fixed feasible action; None if `hindsight_status` says there is none."""
    hindsight_status: str
    regret: float | None
    violation: Floats
    """For each constraint, the sum over rounds of [g]+."""
    net_violation: Floats
    """For each constraint, [the sum over rounds of g]+."""
    folder: Path | None
    """The run folder, if `out` or `resume` named one."""
    summary: dict[str, Any] = field(repr=False)
    """The contents of `summary.json`."""
    series: dict[str, Floats] | None = field(default=None, repr=False)
    """The columns of `rounds.csv`, with NaN for an empty cell."""
    actions: Floats | None = field(default=None, repr=False)
    """The executed actions, T x d, with `record_actions=True`."""
    hindsight_action: Floats | None = field(default=None, repr=False)


def run(
    graph: Any = None,
    problem: str | Problem | type[Problem] | None = None,
    comm: Any = None,
    **options: Any,
) -> Result:
    """Run an algorithm on a graph and a problem.

    Args:
        graph: A NetworkX graph, or anything that `--topology` takes. The default is a ring.
        problem: A `Problem`, its class, or anything that `--problem` takes.
        comm: An mpi4py communicator, all of whose ranks make this call; rank 0's arguments count.
            Without one, this process hosts every agent and MPI is not started.
        **options: Any option of the `run` command, with underscores: `rounds=500`,
            `algorithm="relay"`, `param={"paths": 5}`. No folder is kept unless `out` names one.

    Raises:
        InputError: On every rank, for a bad option or file.
        RunError: If the run fails or is stopped early. A failure on some ranks of several cannot
            be raised on all, so it prints its message and aborts the MPI job.
    """
    with contextlib.ExitStack() as stack:
        world = stack.enter_context(open_world(comm))
        job = Job({})
        scratch: Path | None = None

        def describe_job() -> None:
            nonlocal job, scratch
            job = _job(graph, problem, options)
            if not {"out", "resume"} & job.options.keys():
                scratch = Path(tempfile.mkdtemp(prefix="mpi_dopbc-"))
                stack.callback(shutil.rmtree, scratch, ignore_errors=True)
                job.options.update(out=str(scratch), no_report=True)

        world.on_root(describe_job)
        with Stopper(job.options.get("max_seconds")) as stopper:
            summary = execute(world, job, stopper)
        kept = world.on_root(lambda: scratch is None)
        finished = summary["status"] == "finished"
        result = _result(summary, kept, with_arrays=world.rank == 0) if finished else None
    if result:
        if stopper.signal in (signal.SIGINT, signal.SIGTERM):
            signal.raise_signal(stopper.signal)  # too late for this run, but the caller's to hear
        return result
    if summary["reason"] == "SIGINT":
        raise KeyboardInterrupt
    remedy = f"go on with resume={summary['folder']!r}" if kept else "without `out` it is not kept"
    raise RunError(f"stopped by {summary['reason']} after round {summary['round']}; {remedy}")


def _job(graph: Any, problem: Any, options: dict[str, Any]) -> Job:
    given = {"topology": options.get("topology") if graph is None else graph, "problem": problem}
    objects = {
        name: value
        for name, value in given.items()
        if value is not None and not isinstance(value, str | os.PathLike)
    }
    names = {
        name: getattr(value, "__name__", type(value).__name__) for name, value in objects.items()
    }
    return Job(read_options(options | given | names), objects)


def _result(summary: dict[str, Any], kept: bool, with_arrays: bool) -> Result:
    folder = RunFolder(Path(summary["folder"]))
    result = Result(
        summary["cost"],
        summary["hindsight_cost"],
        summary["hindsight_status"],
        summary["regret"],
        np.array(summary["violation"], dtype=float),
        np.array(summary["net_violation"], dtype=float),
        folder.path if kept else None,
        summary if kept else summary | {"folder": None},
    )
    if not with_arrays:
        return result
    actions, best = (
        np.load(p) if p.exists() else None for p in (folder.actions, folder.hindsight_action)
    )
    series = read_rounds(folder.rounds)
    return dataclasses.replace(result, series=series, actions=actions, hindsight_action=best)
