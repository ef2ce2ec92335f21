"""How close to the optimum an answer must be, judged at that answer's own scale.

The cost's range over the whole set will not do as the scale, since a bound such as 1e9 that stands
for infinity makes it huge. Nor will the cost's value alone, which may hold a large constant or be
exactly 0. So the value is weighed against how much the cost changes near the answer.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mpi_dopbc.arrays import Floats
from mpi_dopbc.problems.model import History, Model
from mpi_dopbc.problems.sets import ActionSet

# Shares of the scale: the error bound that makes an answer optimal, and the one that solvers seek.
TOLERANCE, SOUGHT = 1e-5, 1e-9

_SAMPLE = 64  # rounds


@dataclass(frozen=True)
class Answer:
    """A feasible action, a bound on how far its mean cost is above the optimum, and its scale."""

    action: Floats
    gap: float
    scale: float
    cause: str = ""  # what kept the gap from being smaller, if that is known

    @property
    def is_optimal(self) -> bool:
        return self.gap <= TOLERANCE * self.scale

    @property
    def status(self) -> str:
        if self.is_optimal:
            return "optimal"
        bound = f"inaccurate: it may be up to {self.gap:.3g} a round above the true one"
        return f"{bound}, as {self.cause}" if self.cause else bound


def magnitudes(space: ActionSet, x: Floats) -> Floats:
    """Return the size of each coordinate of x, kept above 0 and within its width."""
    widths = space.upper - space.lower
    return np.clip(np.abs(x), 1e-6 * np.minimum(widths, 1.0), widths)


def sample_of(history: History) -> Floats:
    """Return up to 64 records, evenly spread over the rounds."""
    kept: list[Floats] = []
    stride, done = 1, 0
    for records in history():
        kept += list(records[-done % stride :: stride].copy())
        done += len(records)
        while len(kept) > _SAMPLE:
            kept, stride = [record.copy() for record in kept[::2]], 2 * stride
    return np.array(kept)


def _variation(model: Model, records: Floats, x: Floats, moves: Floats) -> float:
    """Return how much a round's cost changes when each coordinate of x moves this far."""
    signs = np.random.default_rng(0).choice([-1, 1], (2, model.dimension))
    points = [x, *(model.space.project(x + way * moves) for way in (*signs, -signs[0]))]
    shape = len(records), model.dimension
    costs = np.array([model.values(np.broadcast_to(y, shape), records)[0] for y in points])
    changes = np.abs(costs[1:] - costs[0]).mean(axis=1)
    changes = changes[np.isfinite(changes) & (changes > 0)]
    return float(changes.mean()) if len(changes) else 0.0


def cost_range(model: Model, records: Floats) -> float:
    """Return how much a round's cost varies over the set, as a first unit for a solver."""
    space = model.space
    return _variation(model, records, space.centre, (space.upper - space.lower) / 4) or 1.0


def cost_scale(model: Model, records: Floats, x: Floats) -> float:
    """Return the scale of a round's cost at x, which is one point or has a row for each record."""
    points, sizes = np.broadcast_to(x, (len(records), model.dimension)), magnitudes(model.space, x)
    value = abs(float(model.values(points, records)[0].mean()))
    change = _variation(model, records, x, sizes / 2)
    if value > change:  # the value is mostly a constant, of which only 13 digits can be relied on
        return max(change, 1e-8 * value)
    return max(value, _variation(model, records, x, sizes / 1000))
