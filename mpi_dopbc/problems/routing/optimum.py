"""The hindsight optimum of a large routing problem, by the augmented Lagrangian method."""

from __future__ import annotations

import itertools

import numpy as np

from mpi_dopbc.problems.model import Hindsight
from mpi_dopbc.problems.routing.assignment import Assignment
from mpi_dopbc.progress import Progress

_SOLVER = "projected Newton"
_SOUGHT_GAP, _OPTIMAL_GAP = 1e-10, 1e-7  # duality gaps, as shares of the cost
_ALLOWED_OVERLOAD = 1e-9  # a share of the limit
_STEPS_A_STAGE, _CHEAP_STAGES, _MOST_STAGES = 10, 5, 200


def best_split(assignment: Assignment) -> Hindsight | None:
    """Return the best shares on the assignment's paths, or None if the limit was left unsettled.

    Each stage takes some Newton steps and then updates the limit's multipliers. The first stages
    seek a much smaller gap than is needed, since that often comes cheaply.
    """
    objective, remark = assignment.objective, ""
    progress, steps = Progress("solving for the best fixed action: step"), itertools.count()

    def tick() -> None:
        progress.update(next(steps), remark)

    for stage in range(_MOST_STAGES):
        assignment.improve(_SOUGHT_GAP * objective.cost(assignment.u) / 2, _STEPS_A_STAGE, tick)
        excess = assignment.gap(assignment.least_prices()) - objective.penalty(assignment.u)
        gap = abs(excess) / (objective.cost(assignment.u) or 1.0)
        remark = f"the duality gap is {gap:.1e} of the cost"
        fits = objective.enforce_limit(assignment.utilisation) <= _ALLOWED_OVERLOAD
        if fits and gap <= (_SOUGHT_GAP if stage < _CHEAP_STAGES else _OPTIMAL_GAP):
            return Hindsight("optimal", _SOLVER, assignment.shares)
        assignment.move_to(assignment.paths, assignment.shares)
        if not fits and _is_infeasible(assignment):
            return Hindsight("infeasible: no fixed action is feasible in every round", _SOLVER)
    return Hindsight(f"inaccurate: {remark}", _SOLVER, assignment.shares) if fits else None


def _is_infeasible(assignment: Assignment) -> bool:
    """Whether the penalty's slopes prove that no split is within the limit, by Farkas' lemma.

    Take them as tolls. If the demands pay more on their cheapest paths than the links would collect
    when full, some link must be over its limit.
    """
    objective, paths = assignment.objective, assignment.paths
    tolls = objective.tolls(assignment.u)
    by_peak = objective.incidence(paths) @ tolls.T
    prices = (by_peak * objective.volumes[objective.costed :].T[paths.demands]).sum(axis=1)
    paid = np.minimum.reduceat(prices, paths.firsts).sum()
    return bool(paid > (1 + _ALLOWED_OVERLOAD) * (objective.limit or 0.0) * tolls.sum())
