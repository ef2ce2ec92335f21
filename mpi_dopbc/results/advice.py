"""Warnings about a run, each with what to try."""

from __future__ import annotations

import dataclasses
import logging
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from mpi_dopbc.algorithms.base import OWN_STEP, Method, RunContext, Tuning
from mpi_dopbc.algorithms.scales import Scales
from mpi_dopbc.comm.conditions import Effect
from mpi_dopbc.network.connectivity import components, unreached
from mpi_dopbc.network.topology import Topology
from mpi_dopbc.network.weights import Weights
from mpi_dopbc.problems.model import ConicModel
from mpi_dopbc.results.rounds import Totals
from mpi_dopbc.settings import Settings, flag
from mpi_dopbc.wording import figure

log = logging.getLogger(__name__)

SHORTEST = 200  # rounds; a shorter run is all transient
_OFTEN = 0.05  # of the samples
_MIXING_TIMES = 5  # in a horizon, below which the delay of averaging decides the result


def announce(warnings: Iterable[str]) -> None:
    for warning in warnings:
        log.warning("%s", warning)


def grows_linearly(totals: Totals, scales: Scales) -> bool:
    """Whether the violation has not slowed down, and is more than the step size explains.

    Under a constant step even an O(sqrt T) violation accrues evenly within a run, at about
    G_g D / sqrt(T) a round. So an even rate counts only if it is not small beside that.
    """
    quarter, half, whole = (totals.at(divisor)["violation"] for divisor in (4, 2, 1))
    explained = scales.constraint_gradient * scales.diameter * totals.rounds**0.5 / 2
    steady = whole - half >= 1.6 * (half - quarter)  # twice the rounds; sqrt(t) would give 1.41
    return totals.rounds >= SHORTEST and steady and whole - half > explained


def before_the_run(
    method: Method,
    context: RunContext,
    tuning: Tuning,
    scales: Scales,
    topology: Topology,
    weights: Weights,
) -> list[str]:
    found = [*method.warnings(context), *unreached(topology, context.horizon)]
    found += _lasting_split(context, topology) + _unused_options(method, context, tuning)
    # On other networks the method has said already which of its assumptions are broken.
    if method.needs_assumption_2 and not context.conditions.may(Effect.ONE_WAY | Effect.CHANGING):
        found += [f"W does not meet Assumption 2: {failure}" for failure in weights.failures]
    from_round_1 = tuning.rule in ("constant", "decaying") and context.settings.step_scale == "auto"
    if scales.blind and from_round_1:
        found.append(
            "the cost or the constraints have no gradient in round 1, so --step-scale auto could "
            "not find their units; give a scale, or use --step adaptive"
        )
    rounds, gap = context.horizon, 1 - weights.sigma
    if method.averages_beliefs and rounds >= SHORTEST and 0 < rounds * gap < _MIXING_TIMES:
        found.append(
            f"averaging takes about 1 / (1 - sigma) = {1 / gap:,.0f} rounds to spread a move over "
            f"this graph, so {rounds:,} rounds are mostly transient and the duals may overshoot; "
            "try more --rounds, or --algorithm relay"
        )
    return found


def _lasting_split(context: RunContext, topology: Topology) -> list[str]:
    """Warn if the outages that last to the end keep some of the remaining agents apart."""
    lasting = [outage for outage in context.conditions.outages if outage.last == context.horizon]
    if not lasting:
        return []
    gone = list({agent for outage in lasting for agent in outage.agents})
    links = np.delete(topology.links, [link for one in lasting for link in one.links], axis=0)
    left = dataclasses.replace(topology, links=links[~np.isin(links, gone).any(axis=1)])
    if (parts := len(components(left)) - len(gone)) <= 1:
        return []
    first = max(outage.first for outage in lasting)
    return [f"from round {first:,} to the end, the outages split the network into {parts} parts"]


def _unused_options(method: Method, context: RunContext, tuning: Tuning) -> list[str]:
    """Warn of each option that was given and can change nothing."""
    settings, unused = context.settings, {}
    if not context.conditions.clocked and settings.delay != "links":
        cause = "--delay is in rounds" if settings.delay else "rounds go by --round-seconds"
        unused = dict.fromkeys(("latency", "bandwidth"), f"{cause}; --delay links gives it one")
    if isinstance(context.model, ConicModel):
        unused["hindsight_seconds"] = "it limits only the solve for a problem of your own"
    return [
        f"{flag(name)} has no effect, since {reason}"
        for name, reason in (unused | method.unused_options(context, tuning)).items()
        if getattr(settings, name) != getattr(Settings, name)
    ]


def after_the_run(summary: Mapping[str, Any], method: Method, share_at_bound: float) -> list[str]:
    """`share_at_bound` is that of the samples in which some dual sat on its bound."""
    found, status = [], summary["hindsight_status"]
    if status.startswith("failed"):
        found.append(
            f"there is no regret, because the hindsight solve {status}. Everything else is "
            "written, and --resume tries the solve again"
        )
    elif status.startswith("inaccurate"):
        found.append(f"the hindsight optimum is {status}")
    if (dynamic := summary.get("dynamic_status", "optimal")) != "optimal":
        found.append(f"the dynamic regret's solve is {dynamic}")
    if (traffic := summary["communication"])["messages"] and not traffic["delivered"]:
        found.append(
            f"none of the {traffic['messages']:,} messages arrived within the run; check the "
            "delays and losses, and the units of any latency or bandwidth"
        )
    if summary["violation_grows_linearly"]:
        if status.startswith("infeasible"):
            remedy = "no fixed action is feasible, so this may be unavoidable"
        elif share_at_bound >= _OFTEN:
            remedy = "the bound on the dual may be the cause"
        else:
            remedy = method.remedy
        found.append(f"the violation keeps growing linearly; {remedy}")
    if share_at_bound >= _OFTEN:
        found.append(
            f"a dual sat on its bound of {summary['step']['dual_max']:.4g} in {share_at_bound:.0%} "
            "of the samples. A bound below the optimal multiplier makes even the net violation "
            "linear; raise --dual-max"
        )
    return found + _worse_than_the_start(summary, method)


def _worse_than_the_start(summary: Mapping[str, Any], method: Method) -> list[str]:
    cost, start, rule = summary["cost"], summary["start_cost"], summary["step"]["rule"]
    if not summary["start_feasible"] or cost - start <= 1e-9 * abs(start):
        return []
    if rule == OWN_STEP:
        remedy = "try a smaller step, or compare with --algorithm relay --step distance"
    elif rule == "distance":
        remedy = "try more --rounds, or a --step-scale below 1"
    elif "distance" in method.step_rules:
        remedy = "try --step distance, which does not depend on the size of the set"
    else:
        remedy = "try a smaller --step-scale, or --algorithm relay --step distance"
    return [
        f"the run cost {figure(cost)}, but never moving from the start, which is feasible, would "
        f"have cost {figure(start)}. The steps may be too large; {remedy}"
    ]
