"""The sizes of a problem, from which `auto` makes steps that do not depend on units."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mpi_dopbc.arrays import Floats, Purpose, generator
from mpi_dopbc.problems.model import Model

_PROBES = 4


@dataclass(frozen=True)
class Scales:
    agents: int
    constraints: int
    hops: float  # the mean distance between two agents, at least 1
    diameter: float  # D
    cost_gradient: float  # G_f
    constraint_gradient: float  # G_g, of the steepest constraint
    blind: bool = False  # whether round 1 showed no gradient, so that 1 stands in for it

    @property
    def primal(self) -> float:
        """D / G_f: the step that crosses the set."""
        return self.diameter / self.cost_gradient

    @property
    def multiplier(self) -> float:
        """G_f / G_g: the price at which a constraint pulls as hard as the cost."""
        return self.cost_gradient / self.constraint_gradient

    @property
    def dual(self) -> float:
        """G_f / (G_g^2 D): the step that reaches that price on a violation of the set's size."""
        return self.multiplier / (self.constraint_gradient * self.diameter)


def measure(model: Model, first_record: Floats, hops: float) -> Scales:
    """Take the largest gradients of f_1 and g_1 at the start and at a few points of the set.

    Round 1 alone is used. Its action is the start whatever the step, so no action depends on
    feedback from its own round or a later one.
    """
    space, oracle = model.space, model.oracle(model.everything())
    noise = generator(0, Purpose.PROBES).standard_normal((_PROBES, space.size))
    far = space.project(space.centre + noise * (space.upper - space.lower))
    norms = []
    for point in (model.start, space.centre, *far):
        gradient, _, jacobian = oracle(point[None], first_record)
        norms.append(np.linalg.norm(space.tangent(np.vstack([gradient, jacobian.T])), axis=1))
    largest = np.nan_to_num(norms, nan=0, posinf=0).max(axis=0)
    cost, constraint = float(largest[0]), float(largest[1:].max(initial=0))
    blind = space.diameter > 0 and (not cost or (model.constraints > 0 and not constraint))
    return Scales(
        len(model.sets),
        model.constraints,
        hops,
        space.diameter or 1,
        cost or 1,
        constraint or 1,
        blind,
    )
