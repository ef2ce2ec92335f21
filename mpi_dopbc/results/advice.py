"""Warnings about a run, each with what to try."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from mpi_dopbc.algorithms.scales import Scales
from mpi_dopbc.results.rounds import Series

SHORTEST = 200  # rounds; a shorter run is all transient
_OFTEN = 0.05  # of the samples
_MIXING_TIMES = 5  # in a horizon, below which the delay of averaging decides the result


def grows_linearly(series: Series, scales: Scales) -> bool:
    """Whether the violation has not slowed down, and is more than the step size explains.

    Under a constant step even an O(sqrt T) violation accrues evenly within a run, at about
    G_g D / sqrt(T) a round. So an even rate counts only if it is not small beside that.
    """
    quarter, half, whole = (series.at(divisor)["violation"] for divisor in (4, 2, 1))
    explained = scales.constraint_gradient * scales.diameter * series.rounds**0.5 / 2
    steady = whole - half >= 1.6 * (half - quarter)  # twice the rounds; sqrt(t) would give 1.41
    return series.rounds >= SHORTEST and steady and whole - half > explained


def too_short_to_mix(sigma: float, rounds: int) -> list[str]:
    """Warn where averaged beliefs take a good part of the run to cross the graph."""
    if rounds < SHORTEST or sigma >= 1 or rounds * (1 - sigma) >= _MIXING_TIMES:
        return []
    return [
        f"averaging takes about 1 / (1 - sigma) = {1 / (1 - sigma):,.0f} rounds to spread a move "
        f"over this graph, so {rounds:,} rounds are mostly transient and the duals may overshoot; "
        "try more --rounds, or --algorithm relay"
    ]


def warnings(summary: Mapping[str, Any], share_at_bound: float) -> list[str]:
    found, status = [], summary["hindsight_status"]
    if status.startswith("failed"):
        found.append(
            f"there is no regret, because the hindsight solve {status}. Everything else is "
            "written, and --resume tries the solve again"
        )
    elif status.startswith("inaccurate"):
        found.append(f"the hindsight optimum is {status}")
    if summary["violation_grows_linearly"]:
        if status.startswith("infeasible"):
            remedy = "no fixed action is feasible, so this may be unavoidable"
        elif share_at_bound >= _OFTEN:
            remedy = "the bound on the dual may be the cause"
        elif summary["algorithm"] == "relay":
            remedy = "try a longer run, since its multiplier is still rising"
        elif summary["algorithm"] == "dopbc-rectified":
            remedy = "try --algorithm relay"
        else:
            remedy = "try --algorithm relay or dopbc-rectified"
        found.append(f"the violation keeps growing linearly; {remedy}")
    if share_at_bound >= _OFTEN:
        found.append(
            f"a dual sat on its bound of {summary['step']['dual_max']:.4g} in {share_at_bound:.0%} "
            "of the samples. A bound below the optimal multiplier makes even the net violation "
            "linear; raise --dual-max"
        )
    return found
