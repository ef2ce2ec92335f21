"""The few of the T x m constraints that matter, found by scanning the rounds."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from mpi_dopbc.arrays import Floats
from mpi_dopbc.errors import RunError
from mpi_dopbc.problems.model import Model

History = Callable[[], Iterator[Floats]]  # each call yields all the records again, in batches

TOLERANCE = 1e-8  # of the amount by which a constraint varies over the set
_MOST_SCANS = 200
_MOST_AT_ONCE = 64  # for each constraint


class InfeasibleError(Exception):
    """The constraints found so far already rule out every action."""


class Cuts:
    """A set of (record, constraint) pairs that only grows."""

    def __init__(self, model: Model, history: History) -> None:
        self._model, self._history = model, history
        self._oracle = model.oracle(model.everything())
        self._widths = model.space.upper - model.space.lower
        self._found: dict[bytes, dict[int, float]] = {}  # record -> constraint -> its unit
        self._scans = 0

    def linearise(self, x: Floats) -> tuple[Floats, Floats]:
        """Return the cuts' values at x and their gradients as rows, each in its own unit."""
        values, rows = [np.empty(0)], [np.empty((0, len(x)))]
        for record, units in self._found.items():
            _, g, jacobian = self._oracle(x[None], np.frombuffer(record))
            scale = np.array(list(units.values()))
            values.append(g[0, list(units)] / scale)
            rows.append(jacobian[:, list(units)].T / scale[:, None])
        return np.concatenate(values), np.vstack(rows)

    def add_broken(self, x: Floats) -> bool:
        """Add the worst rounds of each constraint that x breaks; return whether any was new."""
        if not self._model.constraints:
            return False
        if self._scans == _MOST_SCANS:
            raise RunError(f"constraints were still being found after {_MOST_SCANS} scans")
        most = min(2**self._scans, _MOST_AT_ONCE)
        self._scans += 1
        added = False
        for record, broken in self._worst(x, most).items():
            _, g, jacobian = self._oracle(x[None], np.frombuffer(record))
            for k in broken - self._found.get(record, {}).keys():
                unit = float(np.linalg.norm(jacobian[:, k] * self._widths)) or g[0, k]
                if g[0, k] > TOLERANCE * unit:
                    self._found.setdefault(record, {})[k], added = unit, True
        return added

    def _worst(self, x: Floats, most: int) -> dict[bytes, set[int]]:
        """Return the records in which a constraint takes one of its `most` largest values."""
        leaders: dict[int, dict[float, bytes]] = {}
        for records in self._history():
            g = self._model.values_at(x, records)[1]
            if np.isnan(g).any():
                raise RunError("a constraint is NaN at a point of the action sets")
            for k in np.flatnonzero(g.max(axis=0) > 0).tolist():
                values, rounds = np.unique(g[:, k], return_index=True)
                pairs = zip(values[-most:].tolist(), rounds[-most:], strict=True)
                merged = {value: records[t].tobytes() for value, t in pairs if value > 0}
                leaders[k] = dict(sorted((merged | leaders.get(k, {})).items())[-most:])
        worst: dict[bytes, set[int]] = {}
        for k, by_value in leaders.items():
            for record in by_value.values():
                worst.setdefault(record, set()).add(k)
        return worst
