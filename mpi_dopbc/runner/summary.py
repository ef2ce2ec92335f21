"""`summary.json`, from what the environment and the ranks have added up."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any

import numpy as np

from mpi_dopbc.algorithms.base import OWN_STEP, Tuning
from mpi_dopbc.network.describe import describe
from mpi_dopbc.results import advice
from mpi_dopbc.results.folder import FORMAT
from mpi_dopbc.results.measurements import Measurements
from mpi_dopbc.results.rounds import Series
from mpi_dopbc.runner.environment import Environment
from mpi_dopbc.runner.plan import Plan
from mpi_dopbc.runner.setup import Setup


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
    options = "delay", "loss", "asleep", "link_failure", "round_seconds"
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
