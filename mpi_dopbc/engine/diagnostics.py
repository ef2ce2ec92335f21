"""The consensus error and the dual, as sums that reach rank 0's environment and no agent."""

from __future__ import annotations

import numpy as np

from mpi_dopbc.algorithms.base import Algorithm
from mpi_dopbc.arrays import Floats


def sample(algorithm: Algorithm, t: int) -> Floats:
    """Return this rank's part of the sums, taken before round t's exchange."""
    multipliers = algorithm.multipliers(t)
    at_bound = np.count_nonzero(multipliers >= algorithm.tuning.dual_max)
    parts = [[at_bound], multipliers.sum(axis=0)]
    if algorithm.beliefs is not None:
        offsets = algorithm.beliefs - algorithm.model.start  # smaller squares cancel less
        parts += [[np.vdot(offsets, offsets)], offsets.sum(axis=0)]
    return np.concatenate(parts)


def read(totals: Floats, agents: int, constraints: int) -> tuple[Floats, Floats, Floats]:
    """Return for each sample delta_t, the largest mean multiplier, and the duals at their bound.

    delta_t^2 is the sum over agents of |x_i - mean x|^2. What does not apply is NaN.
    """
    at_bound, multipliers, squares, offsets = np.split(
        totals, [1, 1 + constraints, 2 + constraints], 1
    )
    delta = dual = np.full(len(totals), np.nan)
    if constraints:
        dual = multipliers.max(axis=1) / agents
    if squares.size:
        spread = squares[:, 0] - (offsets**2).sum(axis=1) / agents
        delta = np.sqrt(np.where(spread > 1e-14 * squares[:, 0], spread, 0.0))
    return delta, dual, at_bound[:, 0]
