"""After the last round: the hindsight optimum, the run folder's files, and the summary."""

from __future__ import annotations

import itertools
import logging
from collections.abc import Iterator
from time import monotonic
from typing import Any

import numpy as np

from mpi_dopbc.arrays import Floats
from mpi_dopbc.environment.environment import Environment
from mpi_dopbc.errors import RowError
from mpi_dopbc.files.atomic import plain, replacing, write_json
from mpi_dopbc.hindsight.solve import best_fixed_action
from mpi_dopbc.problems.model import Hindsight, History, Model
from mpi_dopbc.progress import Progress
from mpi_dopbc.report.attempt import try_report
from mpi_dopbc.results import advice, tables
from mpi_dopbc.results.folder import RunFolder
from mpi_dopbc.results.measurements import Measurements
from mpi_dopbc.results.rounds import write_actions, write_rounds
from mpi_dopbc.runner.summary import summarise
from mpi_dopbc.setup.build import Setup

log = logging.getLogger(__name__)


def write_results(
    folder: RunFolder,
    setup: Setup,
    environment: Environment,
    measured: Measurements,
    setup_seconds: float,
) -> dict[str, Any]:
    """Write everything. The checkpoint is dropped last, so a failure here can be resumed."""
    plan, journals, history = setup.plan, environment.journals, environment.history
    model, topology = plan.model, setup.instance.topology
    emulated = plan.settings.latency is not None or plan.settings.delay == "links"
    latencies = setup.latencies if emulated else topology.link_values("latency")
    tables.write_ranks(folder.ranks, measured)
    tables.write_links(folder.links, measured, plan.links, topology, latencies)
    tables.write_network(folder.network, topology, measured)
    if plan.settings.record_actions:
        write_actions(folder.actions, journals["actions"].batches(), plan.horizon, model.dimension)

    began = monotonic()
    best = Hindsight("skipped: --no-hindsight was given")
    if plan.settings.hindsight:
        best = best_fixed_action(model, _watched(history))
    costs = None
    if best.action is not None:
        costs = (model.values_at(best.action, batch)[0] for batch in history())
        with replacing(folder.hindsight_action, binary=True) as file:
            np.save(file, best.action)
    seconds = {"setup_seconds": setup_seconds, "hindsight_seconds": monotonic() - began}
    series = write_rounds(folder.rounds, journals["rounds"].batches(), costs, plan.horizon)

    summary = summarise(setup, environment, measured, series)
    summary["timing"] |= seconds
    summary |= {"hindsight_status": best.status, "hindsight_solver": best.solver}
    summary |= _score_start(model, history)
    samples, at_bound = environment.totals["samples"]
    warnings = advice.after_the_run(summary, plan.method, at_bound / samples)
    figures = environment.audited | measured.tallies
    for review in (
        setup.instance.review(best.action, history),
        plan.method.review(plan, plan.tuning, summary, figures),
    ):
        summary, warnings = summary | review.facts, warnings + review.warnings
    for warning in warnings:
        log.warning("%s", warning)
    summary |= {"warnings": setup.warnings + warnings, "folder": str(folder.path)}
    write_json(folder.summary, summary)

    if plan.settings.report:
        try_report(folder.path)
    if not best.failed:
        folder.drop_checkpoints()
    return plain(summary)


def _score_start(model: Model, history: History) -> dict[str, Any]:
    """Return what never moving from the start costs, and whether it breaks no constraint."""
    cost, feasible = 0.0, True
    try:
        with np.errstate(all="ignore"):
            for records in history():
                f, g = model.values_at(model.start, records)
                cost, feasible = cost + f.sum(), feasible and bool((g <= 0).all())
    except RowError:  # a user's functions may not be defined there in every round
        cost = np.nan
    known = bool(np.isfinite(cost))
    return {"start_cost": cost if known else None, "start_feasible": known and feasible}


def _watched(history: History) -> History:
    """Show progress, and heed a stop, at each pass that the solve makes over the rounds."""
    progress, passes = Progress("solving for the best fixed action: pass"), itertools.count()

    def one_pass() -> Iterator[Floats]:
        progress.update(next(passes), "--no-hindsight would skip that")
        return history()

    return one_pass
