"""After the last round: the hindsight optimum, the run folder's files, and the summary."""

from __future__ import annotations

import itertools
import logging
from collections.abc import Callable, Iterator
from pathlib import Path
from time import monotonic
from typing import Any

import numpy as np

from mpi_dopbc.arrays import Floats
from mpi_dopbc.engine.environment import Environment
from mpi_dopbc.engine.setup import Setup
from mpi_dopbc.errors import explain
from mpi_dopbc.files.atomic import plain, replacing, write_json
from mpi_dopbc.hindsight.solve import best_fixed_action
from mpi_dopbc.network.describe import describe
from mpi_dopbc.problems.model import Hindsight, History
from mpi_dopbc.progress import Progress, stoppable
from mpi_dopbc.results import advice, tables
from mpi_dopbc.results.folder import FORMAT, RunFolder
from mpi_dopbc.results.measurements import Measurements
from mpi_dopbc.results.rounds import Series, write_actions, write_rounds

log = logging.getLogger(__name__)

_QUICK_SECONDS = 5.0  # a solve that ends within this time is not worth stopping


def write_results(
    folder: RunFolder,
    setup: Setup,
    environment: Environment,
    measured: Measurements,
    setup_seconds: float,
    reason_to_stop: Callable[[], str | None],
) -> dict[str, Any]:
    """Write everything. The checkpoint is dropped last, so a failure here can be resumed."""
    plan, journals = setup.plan, environment.journals
    tables.write_ranks(folder.ranks, measured)
    tables.write_links(
        folder.links,
        measured,
        plan.links,
        setup.instance.topology,
        None if plan.settings.latency is None else setup.latencies,
    )
    tables.write_network(folder.network, setup.instance.topology, measured)
    if plan.settings.record_actions:
        write_actions(
            folder.actions, journals["actions"].batches(), plan.rounds, plan.model.dimension
        )

    began = monotonic()
    best = Hindsight("skipped: --no-hindsight was given")
    if plan.settings.hindsight:
        with stoppable(lambda: reason_to_stop() if monotonic() - began > _QUICK_SECONDS else None):
            best = best_fixed_action(plan.model, _watched(environment.history))
    costs = None
    if best.action is not None:
        costs = (plan.model.values_at(best.action, batch)[0] for batch in environment.history())
        with replacing(folder.hindsight_action, binary=True) as file:
            np.save(file, best.action)
    seconds = {"setup_seconds": setup_seconds, "hindsight_seconds": monotonic() - began}
    series = write_rounds(folder.rounds, journals["rounds"].batches(), costs, plan.rounds)

    summary = _summarise(setup, environment, measured, series)
    summary["timing"] |= seconds
    summary |= {"hindsight_status": best.status, "hindsight_solver": best.solver}
    review = setup.instance.review(best.action, environment.history)
    summary |= review.facts
    samples, at_bound = environment.totals["samples"]
    warnings = advice.warnings(summary, at_bound / samples) + review.warnings
    for warning in warnings:
        log.warning("%s", warning)
    summary |= {"warnings": setup.warnings + warnings, "folder": str(folder.path)}
    write_json(folder.summary, summary)

    if plan.settings.report:
        try_report(folder.path)
    if not best.failed:
        folder.drop_checkpoints()
    return plain(summary)


def _watched(history: History) -> History:
    """Show progress, and heed a stop, at each pass that the solve makes over the rounds."""
    progress, passes = Progress("solving for the best fixed action: pass"), itertools.count()

    def one_pass() -> Iterator[Floats]:
        progress.update(next(passes), "--no-hindsight would skip that")
        return history()

    return one_pass


def _summarise(
    setup: Setup, environment: Environment, measured: Measurements, series: Series
) -> dict[str, Any]:
    plan, totals = setup.plan, environment.totals
    model, settings, tuning = plan.model, plan.settings, plan.tuning
    decisions = model.sizes[plan.links.senders] + model.constraints
    return {
        "format": FORMAT,
        "status": "finished",
        "algorithm": settings.algorithm,
        "problem": Path(settings.problem).name,
        "seed": settings.seed,
        "agents": len(model.sets),
        "ranks": len(measured.ranks),
        "rounds": plan.rounds,
        "dimension": model.dimension,
        "constraints": model.constraints,
        "window": plan.window,
        "step": {
            "rule": tuning.rule,
            "exponent": tuning.exponent,
            "scale": tuning.primal_scale,
            "dual_scale": tuning.dual_scale,
            "dual_max": None if tuning.dual_max == np.inf else tuning.dual_max,
        },
        "cost": series.cost,
        "hindsight_cost": series.hindsight_cost,
        "regret": None if series.hindsight_cost is None else series.cost - series.hindsight_cost,
        "violation": totals["violation"],
        "net_violation": np.maximum(totals["signed_violation"], 0),
        "violation_grows_linearly": advice.grows_linearly(series, setup.scales),
        "averages": series.averages(),
        "consensus_error": series.consensus_error,
        "topology": describe(setup.instance.topology, setup.weights),
        "communication": {
            "messages": sum(measured.link_messages),
            "bytes": sum(measured.link_bytes),
            "mpi_bytes": measured.mpi_bytes,
            "host_bytes": measured.host_bytes,
            "environment_bytes": int(totals["bytes"][0]),
            "environment_host_bytes": int(totals["bytes"][1]),
            "decision_sharing_bytes": 8 * int(decisions @ plan.links.rounds_up(plan.rounds)),
        },
        "timing": measured.timing()
        | {"virtual_seconds": totals["clocks"].max() if plan.emulated else None},
        "notes": setup.notes,
    }


def try_report(path: Path) -> None:
    try:
        from mpi_dopbc.report.write import write_report

        write_report(path)
    except Exception as error:
        log.error(
            "no report was written (%s). The results are whole; try `report %s`",
            explain(error),
            path,
        )
