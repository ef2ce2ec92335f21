"""A few numbers that differ if the same options come to mean another run.

Unlike a hash they allow for rounding, so that a run can go on under another NumPy or on another
machine. Only the parts that both sides have are compared, so a later version may add some.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from mpi_dopbc.arrays import SINGLE_ROUNDING, Floats
from mpi_dopbc.engine.setup import Setup

Fingerprint = Mapping[str, Sequence[float]]

_ROUNDING = dict.fromkeys(("feedback", "cost", "constraints"), SINGLE_ROUNDING)


def take(setup: Setup) -> Fingerprint:
    model, links, record = setup.plan.model, setup.plan.links, setup.first_record
    with np.errstate(all="ignore"):
        f, g = model.values_under(model.inner_points(2), record)
    parts = {
        "graph": links.edges,
        "weights": links.weights,
        "latencies": setup.latencies,
        "blocks": model.sizes,
        "action sets": np.r_[model.space.lower, model.space.upper],
        "start": model.start,
        "feedback": record,
        "cost": f,
        "constraints": g,
    }
    return {name: _sums(np.ravel(part).astype(float)) for name, part in parts.items()}


def differences(old: Fingerprint, new: Fingerprint) -> list[str]:
    return [
        name
        for name, sums in new.items()
        if name in old
        and not np.allclose(old[name], sums, rtol=0, atol=_ROUNDING.get(name, 1e-7) * sums[0])
    ]


def _sums(values: Floats) -> list[float]:
    """Return a sum of the sizes and one of the signed values, in which each place has a weight."""
    weighted = np.where(np.isfinite(values), values, 0) * np.sqrt(np.arange(len(values)) + 1)
    return [float(np.abs(weighted).sum()), float(weighted.sum())]
