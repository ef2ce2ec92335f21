"""After the last round: the hindsight optimum, the run folder's files, and the summary."""

from __future__ import annotations

import functools
import logging
from time import monotonic
from typing import Any

import numpy as np

from mpi_dopbc.errors import RowError
from mpi_dopbc.files.atomic import plain, replacing, write_json
from mpi_dopbc.problems.hindsight.dynamic import per_round_optima
from mpi_dopbc.problems.hindsight.solve import best_fixed_action
from mpi_dopbc.problems.model import Hindsight, History, Model
from mpi_dopbc.results import advice, tables
from mpi_dopbc.results.folder import RunFolder
from mpi_dopbc.results.measurements import Measurements
from mpi_dopbc.results.report.attempt import try_report
from mpi_dopbc.results.rounds import write_actions, write_rounds
from mpi_dopbc.runner.environment import Environment
from mpi_dopbc.runner.journal import Journal
from mpi_dopbc.runner.setup import Setup
from mpi_dopbc.runner.summary import summarise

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
    tables.write_traffic(folder.traffic, measured, plan.horizon, environment.emulated_seconds())
    tables.write_network(folder.network, topology, measured)
    if plan.settings.record_actions:
        write_actions(folder.actions, journals["actions"].batches(), plan.horizon, model.dimension)

    began, limit = monotonic(), plan.settings.hindsight_seconds
    best = Hindsight("skipped: --no-hindsight was given")
    if plan.settings.hindsight:
        best = best_fixed_action(model, history, limit)
    costs = None
    if best.action is not None:
        costs = (model.values_at(best.action, batch)[0] for batch in history())
        with replacing(folder.hindsight_action, binary=True) as file:
            np.save(file, best.action)
    dynamic, own_costs = None, Journal(folder.checkpoints / "dynamic.f64", 1)
    if plan.settings.dynamic_regret:
        dynamic = per_round_optima(model, history, functools.partial(_log_cost, own_costs), limit)
    seconds = {"setup_seconds": setup_seconds, "hindsight_seconds": monotonic() - began}
    least_costs = own_costs.batches() if dynamic and dynamic.cost is not None else None
    logged = journals["rounds"].batches()
    series = write_rounds(folder.rounds, logged, costs, plan.horizon, least_costs)

    summary = summarise(setup, environment, measured, series)
    summary["timing"] |= seconds
    summary |= {"hindsight_status": best.status, "hindsight_solver": best.solver}
    summary |= _score_start(model, history)
    if dynamic:
        summary |= {
            "dynamic_regret": None if dynamic.cost is None else series.cost - dynamic.cost,
            "path_length": dynamic.path_length,
            "dynamic_status": dynamic.status,
        }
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


def _log_cost(journal: Journal, cost: float) -> None:
    journal.append(np.array([cost]))
    if journal.due:
        journal.flush()
