"""A few numbers that differ if the same options come to mean another run.

Whole numbers, such as the graph's links, are compared exactly, by a hash. For the rest, sums allow
for rounding, so that a run can go on under another NumPy or on another machine. Only the parts that
both sides have are compared, so a later version may add some.
"""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mpi_dopbc.arrays import SINGLE_ROUNDING
from mpi_dopbc.runner.setup import Setup

Fingerprint = Mapping[str, Any]  # by part, two sums; and under "exact", a hash by part

# The first release kept only sums of the graph and the blocks. They are exact to a double's digits.
_ROUNDING = dict.fromkeys(("feedback", "cost", "constraints"), SINGLE_ROUNDING)
_ROUNDING |= dict.fromkeys(("graph", "blocks"), 1e-14)


def take(setup: Setup) -> Fingerprint:
    model, links, conditions = setup.plan.model, setup.plan.links, setup.plan.conditions
    with np.errstate(all="ignore"):
        f, g = model.values_under(model.inner_points(2), setup.scales.first_record)
    edges = slice(None, None, 1 if links.directed else 2)
    calendar = conditions.calendar
    parts = {
        "graph": links.ends[edges],
        "weights": links.weights[edges],
        "latencies": setup.latencies[edges],
        "bandwidths": conditions.transit.seconds_a_byte if conditions.transit else (),
        "losses": () if conditions.loss is None else conditions.loss,
        "blocks": model.sizes,
        "action sets": np.r_[model.space.lower, model.space.upper],
        "start": model.start,
        "feedback": setup.scales.first_record,
        "cost": f,
        "constraints": g,
    }
    whole = {
        "graph": links.ends,
        "blocks": model.sizes,
        "contacts": np.append(calendar.pairs, calendar.period) if calendar else (),
        "outages": [place for one in conditions.outages for place in one.agents + one.links],
    }
    sums = {name: _sums(part) for name, part in parts.items()}
    return sums | {"exact": {name: _hash(part) for name, part in whole.items()}}


def differences(old: Fingerprint, new: Fingerprint) -> list[str]:
    changed = [name for name, was in old.get("exact", {}).items() if new["exact"][name] != was]
    for name in (name for name in new if name in old and name not in ("exact", *changed)):
        allowed = _ROUNDING.get(name, 1e-7) * new[name][0]
        if not np.allclose(old[name], new[name], rtol=0, atol=allowed):
            changed.append(name)
    return changed


def _sums(part: ArrayLike) -> list[float]:
    """Return a sum of the sizes and one of the signed values, in which each place has a weight."""
    values = np.ravel(part).astype(float)
    weighted = np.where(np.isfinite(values), values, 0) * np.sqrt(np.arange(len(values)) + 1)
    return [float(np.abs(weighted).sum()), float(weighted.sum())]


def _hash(part: ArrayLike) -> str:
    return hashlib.sha256(np.asarray(part, "<i8").tobytes()).hexdigest()
