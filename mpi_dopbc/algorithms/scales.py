"""The sizes of a problem, from which `auto` makes steps that do not depend on units."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from mpi_dopbc.arrays import Flags, Floats, Purpose, generator
from mpi_dopbc.errors import rows_from
from mpi_dopbc.problems.model import Model

_TRIAL_POINTS = 4
_SHORTEST_LENGTH = 2.0**-60  # as a share of the set's diameter
_LEAST_SHARE = 1 / 4  # of the cost's own length, to which a nearby constraint may cut it


@dataclass(frozen=True)
class Scales:
    """The sizes that the steps are made from, as round 1 shows them."""

    agents: int
    constraints: int
    staleness: float  # the mean age in rounds of another agent's block on arrival, at least 1
    diameter: float  # D
    cost_gradient: float  # G_f
    constraint_gradient: float  # G_g, of the steepest constraint
    first_record: Floats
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


def measure(model: Model, first_record: Floats, staleness: float) -> Scales:
    """Take the largest gradients of f_1 and g_1 at the start and at a few points of the set.

    Round 1 alone is used. Its action is the start whatever the step, so no action depends on
    feedback from its own round or a later one.
    """
    space = model.space
    noise = generator(0, Purpose.TRIAL_POINTS).standard_normal((_TRIAL_POINTS, space.size))
    far = space.project(space.centre + noise * (space.upper - space.lower))
    points = [model.start, space.centre, *far]
    norms = gradient_norms(model, points, [first_record] * len(points))
    largest = np.nan_to_num(norms, nan=0, posinf=0).max(axis=0)
    cost, constraint = float(largest[0]), float(largest[1:].max(initial=0))
    blind = space.diameter > 0 and (not cost or (model.constraints > 0 and not constraint))
    return Scales(
        len(model.sets),
        model.constraints,
        staleness,
        space.diameter or 1,
        cost or 1,
        constraint or 1,
        first_record,
        blind,
    )


def gradient_norms(model: Model, points: Iterable[Floats], records: Iterable[Floats]) -> Floats:
    """Return a row for each point, under its record: the norms of grad f and of each grad g_k.

    The part of a gradient that leads out of the set's affine hull does not count.
    """
    oracle, norms = model.oracle(model.everything()), []
    for row, (point, record) in enumerate(zip(points, records, strict=True)):
        with rows_from(row):
            gradient, _, jacobian = oracle(point[None], record)
        norms.append(np.linalg.norm(model.space.tangent(np.vstack([gradient, jacobian.T])), axis=1))
    return np.array(norms)


def length_scale(model: Model, first_record: Floats) -> float:
    """Return how far one can go downhill from the start before round 1's functions look different.

    That is until the cost's slope has halved, a constraint has changed its sign, or the set ends.
    So a set that is far too large does not change the answer.
    """
    space, oracle, start = model.space, model.oracle(model.everything()), model.start
    gradient, (g,), jacobian = (part.copy() for part in oracle(start[None], first_record))
    downhill = -space.tangent(gradient if gradient.any() else jacobian @ (g > 0))
    reach = (space.diameter or 1) / (np.linalg.norm(downhill) or 1)
    # A constraint on whose edge the start lies changes its sign at once, which says nothing.
    telling = np.abs(g) > 1e-9 * np.linalg.norm(jacobian, axis=0) * np.linalg.norm(start)

    def move(share: float) -> Floats:
        return space.project(start + share * reach * downhill) - start

    def end(signs: Flags) -> float:
        """Return the share of the reach at which the slope halves or one of the signs changes."""
        low, high = _SHORTEST_LENGTH, 1.0
        while high > 1.01 * low:
            step = move(middle := (low * high) ** 0.5)
            new_gradient, (new_g,), _ = oracle((start + step)[None], first_record)
            same_signs = ((new_g > 0) == (g > 0))[signs].all()
            if same_signs and new_gradient @ step <= gradient @ step / 2:
                low = middle
            else:
                high = middle
        return high

    share = end(telling)
    if (of_cost := end(np.zeros_like(telling))) < 1:  # a start just inside an edge says little more
        share = max(share, _LEAST_SHARE * of_cost)
    # If round 1 shows no way down, the length starts tiny and grows with the distance travelled.
    return float(np.linalg.norm(move(share))) or 1e-6 * (space.diameter or 1)
