"""The few of the T x m constraints that matter, found by scanning the rounds."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np

from mpi_dopbc.arrays import Floats
from mpi_dopbc.errors import RunError
from mpi_dopbc.problems.model import History, Model
from mpi_dopbc.problems.user.model import CustomModel

Pairs = Mapping[bytes, list[int]]  # the constraints of each record

# A constraint may be above 0 by these shares of the size of its terms, and of its range.
_OF_TERMS, _OF_RANGE = 1e-8, 1e-11
_LENIENCE = 10  # towards a constraint that the solver was given
_MOST_SCANS = 200
_MOST_AT_ONCE = 64  # for each constraint


class InfeasibleError(Exception):
    """The constraints found so far already rule out every action."""


class Cuts:
    """A set of (record, constraint) pairs that only grows."""

    def __init__(self, model: Model, history: History) -> None:
        self._model, self._history = model, history
        self._linearisation = _linearisation(model)
        self._of_terms = max(_OF_TERMS, model.rounding("constraint"))
        # The share of the allowance by which to loosen a tangent plane, so that rounding cannot
        # make the two halves of an equation contradict each other.
        self.leeway = 1.0 if "constraint" in model.in_float32 else 1e-4
        self._found: dict[bytes, list[int]] = {}
        self._scans = self._fruitful_scans = 0
        self._at_centre: dict[tuple[bytes, int], float] = {}  # the range by the slope there

    def linearise(self, x: Floats) -> tuple[Floats, Floats]:
        """Return the cuts' values at x, and their gradients as rows."""
        return self._linearise(self._found, x)

    def ranges(self, x: Floats) -> Floats:
        """Return by how much each cut varies over the set, or 1 where that does not show."""
        ranges = self._ranges(self._found, self.linearise(x)[1])
        return np.where(ranges > 0, ranges, 1.0)

    def excess(self, x: Floats) -> float:
        """Return the most by which x breaks a cut, or 0 if it is only by rounding."""
        values, _, allowed = self.judge(x)
        return float(values[~(values <= _LENIENCE * allowed)].max(initial=0))

    def judge(self, x: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the cuts' values and gradients at x, and how much of a value could be rounding."""
        return self._judge(self._found, x)

    def add_broken(self, x: Floats) -> bool:
        """Add the worst rounds of each constraint that x breaks; return whether any was new."""
        if not self._model.constraints:
            return False
        if self._fruitful_scans == _MOST_SCANS:
            raise RunError(f"constraints were still being found after {_MOST_SCANS} scans")
        most = min(1 << self._scans, _MOST_AT_ONCE)
        added = False
        for record, broken in self._worst(x, most).items():
            new = sorted(broken.difference(self._found.get(record, ())))
            if not new:
                continue
            for k, value, _, allowed in zip(new, *self._judge({record: new}, x), strict=True):
                if value > allowed:
                    self._found.setdefault(record, []).append(k)
                    added = True
        self._scans += 1
        self._fruitful_scans += added
        return added

    def _linearise(self, pairs: Pairs, x: Floats) -> tuple[Floats, Floats]:
        values, rows = [np.empty(0)], [np.empty((0, len(x)))]
        for record, constraints in pairs.items():
            g, jacobian = self._linearisation(x, np.frombuffer(record))
            values.append(g[constraints])
            rows.append(jacobian[:, constraints].T)
        return np.concatenate(values), np.vstack(rows)

    def _ranges(self, pairs: Pairs, rows: Floats) -> Floats:
        """Go by the gentler slope, here or at the centre: at an edge 1 / x is far too steep."""
        space, keys = self._model.space, [(record, k) for record in pairs for k in pairs[record]]
        widths = space.upper - space.lower
        if not all(key in self._at_centre for key in keys):
            slopes = self._linearise(pairs, space.centre)[1]
            self._at_centre |= zip(keys, np.linalg.norm(slopes * widths, axis=1), strict=True)
        ranges = np.array(
            [np.linalg.norm(rows * widths, axis=1), [self._at_centre[k] for k in keys]]
        )
        return np.nan_to_num(np.where(ranges > 0, ranges, np.inf).min(axis=0), posinf=0)

    def _judge(self, pairs: Pairs, x: Floats) -> tuple[Floats, Floats, Floats]:
        values, rows = self._linearise(pairs, x)
        terms = np.nan_to_num(np.abs(rows) @ np.abs(x), posinf=0)
        return values, rows, self._of_terms * terms + _OF_RANGE * self._ranges(pairs, rows)

    def _worst(self, x: Floats, most: int) -> dict[bytes, set[int]]:
        """Return the records in which a constraint takes one of its `most` largest values."""
        leaders: dict[int, dict[float, bytes]] = {}
        for records in self._history():
            g = self._model.constraints_at(x, records)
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


def _linearisation(model: Model) -> Callable[[Floats, Floats], tuple[Floats, Floats]]:
    """Return the function of x and a record that gives g and its Jacobian (d x m)."""
    if isinstance(model, CustomModel):  # whose oracle would work out the cost's gradient too
        slopes = model.subgradient("constraint")
        return lambda x, record: (model.value("constraint", x, record), slopes(0, x, record))
    oracle = model.oracle(model.everything())

    def linearise(x: Floats, record: Floats) -> tuple[Floats, Floats]:
        _, g, jacobian = oracle(x[None], record)
        return g[0], jacobian

    return linearise
