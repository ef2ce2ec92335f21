"""The best routing over all paths, by column generation: `paths=auto`, and the path gap.

Each sweep finds every demand's cheapest path at the present marginal costs, adds those that are
new, and splits the demands afresh. The cheapest paths also prove a lower bound on the cost.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mpi_dopbc.arrays import Floats, Ints
from mpi_dopbc.problems.routing.assignment import Assignment
from mpi_dopbc.problems.routing.costs import Objective
from mpi_dopbc.problems.routing.paths import Paths
from mpi_dopbc.problems.routing.search import SearchGraph, cheapest_paths
from mpi_dopbc.progress import Progress

_MOST_SWEEPS, _STEPS_A_SWEEP = 60, 10
_EQUILIBRIUM_GAP, _BOUND_GAP = 1e-6, 1e-4  # shares of the cost
_BOUND_SLACK = 0.01  # a large gain needs to be known only to this share of itself
_CHEAPER = 1 - 1e-9  # a new path must cost less than this times the cheapest in use


class _Sweep(NamedTuple):
    cost: float
    lower_bound: float
    overload: float  # of the worst link, as a share of the limit

    def is_within(self, gap: float) -> bool:
        return abs(self.cost - self.lower_bound) <= gap * self.cost and self.overload <= gap


def equilibrium_paths(graph: SearchGraph, weights: Floats, objective: Objective) -> Paths:
    """Return the paths that the best routing uses, with each demand's shortest first."""
    progress = Progress("finding the paths of round 1's equilibrium: sweep")
    shortest = cheapest_paths(
        graph,
        lambda demands: np.tile(weights, (len(demands), 1)),
        alike=True,
        tick=functools.partial(progress.update, 0),
    )
    assignment = Assignment(objective, shortest, np.ones(len(shortest)))
    for sweep in _sweeps(graph, assignment, progress):
        if sweep.is_within(_EQUILIBRIUM_GAP):
            break
    used = assignment.paths.take(np.flatnonzero(assignment.shares > 0))
    return used.take(np.lexsort((used.lengths(weights), used.demands)))


def path_gap(graph: SearchGraph, objective: Objective, paths: Paths, shares: Floats) -> float:
    """Return a bound on the part of this routing's cost that any other paths could save."""
    assignment = Assignment(objective, paths, shares)
    if not (cost := objective.cost(assignment.u)):
        return 0.0
    gap = 1.0
    for sweep in _sweeps(graph, assignment, Progress("bounding the gain from more paths: sweep")):
        gap = min(gap, 1 - sweep.lower_bound / cost)
        if gap <= _BOUND_GAP or sweep.is_within(max(_BOUND_GAP, _BOUND_SLACK * gap)):
            break
    return max(gap, 0.0)


def _sweeps(graph: SearchGraph, assignment: Assignment, progress: Progress) -> Iterator[_Sweep]:
    """Improve the assignment in place, and say before each improvement how good it is."""
    objective, remark = assignment.objective, ""
    for number in range(_MOST_SWEEPS):
        tick = functools.partial(progress.update, number + 1, remark)
        prices = functools.partial(_link_prices, assignment)
        cheapest = cheapest_paths(graph, prices, objective.steady, tick)
        offered, present = assignment.price(cheapest), assignment.least_prices()
        cost, gap = objective.cost(assignment.u), assignment.gap(np.minimum(offered, present))
        lower_bound = cost + objective.penalty(assignment.u) - gap
        overload = objective.enforce_limit(assignment.utilisation)
        yield _Sweep(cost, lower_bound, overload)
        remark = f"the duality gap is {gap / (cost or 1):.1e} of the cost"

        kept = np.flatnonzero(assignment.shares > 0)
        new = np.flatnonzero(offered < _CHEAPER * _least_in_use(assignment))
        paths = Paths.joined([assignment.paths.take(kept), cheapest.take(new)])
        shares = np.r_[assignment.shares[kept], np.zeros(len(new))]
        order = np.argsort(paths.demands, kind="stable")
        assignment.move_to(paths.take(order), shares[order])
        assignment.improve(gap / 10, _STEPS_A_SWEEP, tick)


def _link_prices(assignment: Assignment, demands: Ints) -> Floats:
    """Return what each link adds to the gradient of a path of each of these demands."""
    objective = assignment.objective
    by_row = assignment.slope / objective.capacity
    if objective.steady:  # a demand's volume scales all its prices alike
        return np.tile(by_row.sum(axis=0), (len(demands), 1))
    return objective.volumes.T[demands] @ by_row


def _least_in_use(assignment: Assignment) -> Floats:
    in_use = np.where(assignment.shares > 0, assignment.gradient, np.inf)
    return np.minimum.reduceat(in_use, assignment.paths.firsts)
