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
from mpi_dopbc.engine.stopping import Stopper
from mpi_dopbc.errors import InputError, RunError
from mpi_dopbc.key_values import can_be_saved
from mpi_dopbc.problems.adapter import copy_of
from mpi_dopbc.problems.problem import Problem
from mpi_dopbc.results.folder import RunFolder
from mpi_dopbc.results.rounds import read_rounds
from mpi_dopbc.runner.execute import execute
from mpi_dopbc.settings import read_options
from mpi_dopbc.setup.job import Job
from mpi_dopbc.transport.launch import open_world
from mpi_dopbc.user_code import spec_of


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
    """The best fixed action, where there is one."""
    problem: Problem | None = field(default=None, repr=False)
    """If a `Problem` object was given, the copy of it that played the environment."""


def run(
    graph: Any = None,
    problem: str | Problem | type[Problem] | None = None,
    comm: Any = None,
    **options: Any,
) -> Result:
    """Run an algorithm on a graph and a problem.

    Args:
        graph: A NetworkX graph, or anything that `--topology` takes. The default is a ring.
        problem: A `Problem`, its class, or anything that `--problem` takes. An object is copied,
            so that a second run with it meets the same environment.
        comm: An mpi4py communicator, all of whose ranks make this call; rank 0's arguments count.
            Without one, this process hosts every agent and MPI is not started.
        **options: Any option of the `run` command, with underscores: `rounds=500`,
            `algorithm="relay"`, `param={"paths": 5}`. `weights` may be a matrix. No folder is
            kept unless `out` names one.

    Raises:
        InputError: On every rank, for a bad option or file.
        RunError: If the run fails or is stopped early. A failure on some ranks of several cannot
            be raised on all, so it prints its message and aborts the MPI job.
    """
    if comm is not None and not hasattr(comm, "Get_size"):
        raise InputError(f"`comm` must be an mpi4py communicator, not {comm!r}")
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
                job.options.update(out=str(scratch), report=False)

        world.on_root(describe_job)
        with Stopper(job.options.get("max_seconds")) as stopper:
            summary = execute(world, job, stopper)
        kept = world.on_root(lambda: scratch is None)
        finished = summary["status"] == "finished"
        result = _result(summary, kept, job if world.rank == 0 else None) if finished else None
    if result:
        if stopper.signal in (signal.SIGINT, signal.SIGTERM):
            signal.raise_signal(stopper.signal)  # too late for this run, but the caller's to hear
        return result
    if summary["reason"] == "SIGINT":
        raise KeyboardInterrupt
    when = "during the set-up" if summary["round"] is None else f"after round {summary['round']}"
    remedy = "nothing was saved" if kept else "without `out` it is not kept"
    if kept and summary["folder"]:
        remedy = f"go on with resume={summary['folder']!r}"
    raise RunError(f"stopped by {summary['reason']} {when}; {remedy}")


def _job(graph: Any, problem: Any, options: dict[str, Any]) -> Job:
    """Set apart what no settings file can hold, and put its name in its place."""
    options = {name: value for name, value in options.items() if value is not None}
    if graph is not None and "topology" in options:
        raise InputError("`graph` and `topology` are the same option; give one of them")
    given = {
        "topology": options.get("topology", graph),
        "problem": problem,
        "algorithm": options.get("algorithm"),
        "weights": options.get("weights"),
    }
    objects = {
        name: value
        for name, value in given.items()
        if value is not None and not isinstance(value, str | os.PathLike)
    }
    names = _names(objects)
    if isinstance(algorithm := objects.get("algorithm"), type):
        names["algorithm"] = spec_of(algorithm) or names["algorithm"]
    options = read_options(options | given | names)
    if isinstance(problem, Problem):
        objects["problem"] = copy_of(problem)
    for name in ("param", "set"):
        values = options.get(name, {})
        if unsaved := {key: value for key, value in values.items() if not can_be_saved(value)}:
            objects[name], options[name] = unsaved, values | _names(unsaved)
    return Job(options, objects)


def _names(objects: dict[str, Any]) -> dict[str, str]:
    return {key: getattr(item, "__name__", type(item).__name__) for key, item in objects.items()}


def _result(summary: dict[str, Any], kept: bool, job: Job | None) -> Result:
    """`job` is rank 0's, and None on the other ranks, which cannot read the folder."""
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
    if job is None:
        return result
    actions, best = (
        np.load(p) if p.exists() else None for p in (folder.actions, folder.hindsight_action)
    )
    problem = job.objects.get("problem")
    return dataclasses.replace(
        result,
        series=read_rounds(folder.rounds),
        actions=actions,
        hindsight_action=best,
        problem=problem if isinstance(problem, Problem) else None,
    )
