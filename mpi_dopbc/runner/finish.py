"""After the last round: the hindsight optimum, the run folder's files, and the summary.

`summary.json`, from what the environment and the ranks have added up.
"""

from __future__ import annotations

import functools
import logging
import math
from pathlib import Path
from time import monotonic
from typing import Any

import numpy as np

from mpi_dopbc.algorithms.base import OWN_STEP, Tuning
from mpi_dopbc.comm.faults import FAULTS
from mpi_dopbc.errors import RowError
from mpi_dopbc.files.writing import plain, replacing, write_json
from mpi_dopbc.network.describe import describe
from mpi_dopbc.problems.hindsight.dynamic import per_round_optima
from mpi_dopbc.problems.hindsight.solve import best_fixed_action
from mpi_dopbc.problems.model import Hindsight, History, Model
from mpi_dopbc.results import advice, tables
from mpi_dopbc.results.folder import FORMAT, RunFolder
from mpi_dopbc.results.measurements import Measurements
from mpi_dopbc.results.report import try_report
from mpi_dopbc.results.rounds import Series, write_actions, write_rounds
from mpi_dopbc.runner.environment import Environment
from mpi_dopbc.runner.journal import Journal
from mpi_dopbc.runner.plan import Plan
from mpi_dopbc.runner.setup import Setup

log = logging.getLogger("mpi_dopbc.runner.coordinator")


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
    latencies = setup.link_times.latency if emulated else topology.link_values("latency")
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
    figures = environment.monitored | measured.counters
    for check in (
        setup.instance.check(best.action, history),
        plan.method.check(plan, plan.tuning, summary, figures),
    ):
        summary, warnings = summary | check.facts, warnings + check.warnings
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


def summarise(
    setup: Setup, environment: Environment, measured: Measurements, series: Series
) -> dict[str, Any]:
    plan, totals = setup.plan, environment.totals
    model, settings = plan.model, plan.settings
    seconds = environment.emulated_seconds()
    return {
        "format": FORMAT,
        "status": "finished",
        "algorithm": Path(settings.algorithm).name,
        "problem": Path(settings.problem).name,
        "seed": settings.seed,
        "agents": len(model.sets),
        "ranks": len(measured.ranks),
        "rounds": plan.horizon,
        "dimension": model.dimension,
        "constraints": model.constraints,
        "window": plan.window,
        "step": _step(plan.tuning),
        "cost": series.cost,
        "hindsight_cost": series.hindsight_cost,
        "regret": None if series.hindsight_cost is None else series.cost - series.hindsight_cost,
        "violation": totals["violation"],
        "net_violation": np.maximum(totals["signed_violation"], 0),
        "violation_grows_linearly": advice.grows_linearly(series, setup.scales),
        "averages": series.averages(),
        "consensus_error": series.consensus_error,
        "topology": describe(setup.instance.topology, setup.weights),
        "conditions": _conditions(plan),
        "communication": _communication(plan, environment, measured),
        "timing": measured.timing() | {"virtual_seconds": None if seconds is None else seconds[-1]},
        "notes": setup.notes,
    }


def _step(tuning: Tuning) -> dict[str, Any]:
    figures = {
        "exponent": tuning.exponent,
        "scale": tuning.primal_scale,
        "dual_scale": tuning.dual_scale,
        "dual_max": None if tuning.dual_max == math.inf else tuning.dual_max,
    }
    known = dict.fromkeys(figures) if tuning.rule == OWN_STEP else figures
    return {"rule": tuning.rule} | known | tuning.constants


def _conditions(plan: Plan) -> dict[str, Any]:
    options = [kind.option for kind in FAULTS if kind.label] + ["round_seconds"]
    outages = [
        {"place": outage.place, "first": outage.first, "last": outage.last}
        for outage in plan.conditions.outages
    ]
    return {name: getattr(plan.settings, name) for name in options} | {"outages": outages}


def _communication(plan: Plan, environment: Environment, measured: Measurements) -> dict[str, Any]:
    total = {name: int(counts.sum()) for name, counts in measured.links.items()}
    decisions = plan.model.sizes[plan.links.senders] + plan.model.constraints
    return {
        "messages": total["messages"],
        "bytes": total["bytes"],
        "delivered": total["delivered"],
        "lost": total["lost"],
        "in_flight": total["messages"] - total["delivered"] - total["lost"],
        "mean_age": total["total_age"] / total["delivered"] if total["delivered"] else None,
        "max_age": int(measured.links["max_age"].max()) if total["delivered"] else None,
        "mpi_bytes": measured.mpi_bytes,
        "host_bytes": measured.host_bytes,
        "environment_bytes": int(environment.totals["bytes"][0]),
        "environment_host_bytes": int(environment.totals["bytes"][1]),
        "decision_sharing_bytes": 8 * int(decisions @ measured.links["rounds_up"]),
    }
