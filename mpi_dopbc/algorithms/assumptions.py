"""The warning that a network breaks what a method's analysis assumes of it."""

from __future__ import annotations

import numpy as np

from mpi_dopbc.algorithms.base import RunContext


def departures(context: RunContext) -> dict[str, str]:
    """Return, by name, each assumption of the paper's network that this one breaks."""
    conditions, links = context.conditions, context.links
    agents = len(links.rank_of)
    given, taken = (np.bincount(ends, links.weights, agents) for ends in links.ends.T)
    broken = {
        "balance": (not np.allclose(given, taken, atol=1e-5), "W is doubly stochastic"),
        "punctuality": (conditions.late, "messages arrive in the round in which they are sent"),
        "delivery": (conditions.lossy, "no message is lost"),
        "presence": (conditions.sleepy, "every agent plays every round"),
        "constancy": (conditions.changing, "the graph does not change"),
        "durability": (conditions.failure > 0, "no link fails"),
    }
    return {name: assumption for name, (is_broken, assumption) in broken.items() if is_broken}


def warning(context: RunContext, consequence: str, tolerated: tuple[str, ...] = ()) -> list[str]:
    """Return the warning, unless the network breaks only assumptions that are `tolerated`."""
    broken = [text for name, text in departures(context).items() if name not in tolerated]
    if not broken:
        return []
    method = context.settings.algorithm
    return [f"{method} assumes that {', and that '.join(broken)}. {consequence}"]


def of_averaging(context: RunContext) -> list[str]:
    """Return the warning for a method that is analysed under exact averaging with W."""
    consequence = "That is not so on this network, so its analysis does not cover this run"
    if departures(context).keys() - {"constancy", "durability"}:
        consequence += ", and averaging no longer keeps the agents' mean"
    return warning(context, consequence, tolerated=("durability",))
