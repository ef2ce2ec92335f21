"""The few of the T x m constraints that matter, found by scanning the rounds.

An action set as the constraints that a solver takes, in coordinates without units.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import scipy.sparse

from mpi_dopbc.arrays import Floats, ranges
from mpi_dopbc.errors import RunError
from mpi_dopbc.problems.convex_set import ConvexSet
from mpi_dopbc.problems.model import History, Model
from mpi_dopbc.problems.sets import Ball, FixedSumBox, L1Ball, Piece, Product, Simplex
from mpi_dopbc.problems.user.model import CustomModel

Pairs = Mapping[bytes, list[int]]  # the constraints of each record

# A constraint may be above 0 by these shares of the size of its terms, and of its range.
_OF_TERMS, _OF_RANGE = 1e-8, 1e-11
_LENIENCE = 10  # towards a constraint that the solver was given
_MOST_SCANS = 200
_MOST_AT_ONCE = 64  # for each constraint

_OUTSIDE = 1e-9  # the share of its diameter by which a point must be outside a piece to count
_ROUNDING = 1e-13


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


class Region:
    """x = centre + widths z, with z within bounds, `sums` z = 0, and each `curved` piece met.

    The curved pieces are those that bounds and sums do not describe: balls, l1 balls and a user's
    own sets. For a ball the condition is |z[ball]| <= 1/2.
    """

    def __init__(self, space: Product) -> None:
        self._centre, self.widths = space.centre, space.upper - space.lower
        self._units = np.where(self.widths > 0, self.widths, 1.0)
        self.lower = (space.lower - space.centre) / self._units
        self.upper = self.lower + np.where(self.widths > 0, 1.0, 0.0)
        starts, sizes = space.offsets[:-1], np.diff(space.offsets)
        self.curved: list[tuple[Piece, slice]] = [
            (piece, slice(start, start + piece.size))
            for piece, start in zip(space.pieces, starts.tolist(), strict=True)
            if isinstance(piece, Ball | L1Ball | ConvexSet)
        ]
        self.balls = [span for piece, span in self.curved if isinstance(piece, Ball)]
        simplices = np.array([isinstance(piece, Simplex) for piece in space.pieces])
        summed = simplices | [isinstance(p, FixedSumBox) and p.freedom > 0 for p in space.pieces]
        # A simplex's upper bounds follow from its sum, and solvers dislike redundant active bounds.
        self.upper[ranges(starts[simplices], sizes[simplices])] += 1
        columns, ends = ranges(starts[summed], sizes[summed]), np.r_[0, np.cumsum(sizes[summed])]
        widest = np.repeat(np.maximum.reduceat(self.widths[columns], ends[:-1]), sizes[summed])
        self.sums = scipy.sparse.csr_array(
            (self.widths[columns] / widest, columns, ends), shape=(len(ends) - 1, space.size)
        )

    def point(self, z: Floats) -> Floats:
        return self._centre + self.widths * z

    def coordinates(self, x: Floats) -> Floats:
        return (x - self._centre) / self._units

    def constraints(self, z: Any) -> list[Any]:
        """Return the CVXPY constraints that keep z in the region."""
        import cvxpy as cp

        inside = [z >= self.lower, z <= self.upper]
        for piece, span in self.curved:
            if isinstance(piece, ConvexSet):
                assert piece.cvxpy is not None
                inside += piece.cvxpy(self._centre[span] + cp.multiply(self.widths[span], z[span]))
            else:
                inside.append(cp.norm(z[span], 2 if isinstance(piece, Ball) else 1) <= 0.5)
        if self.sums.shape[0]:
            inside.append(self.sums @ z == 0)
        return inside

    def equations(self) -> Floats:
        """Return the rows a for which a z = 0 throughout the region."""
        blocks = [self.sums.toarray()]
        for piece, span in self.curved:
            if isinstance(piece, ConvexSet):
                blocks.append(np.zeros((len(piece.normals), len(self.widths))))
                blocks[-1][:, span] = piece.normals * self.widths[span]
        return np.vstack(blocks)

    def broken_bounds(self, z: Floats) -> tuple[Floats, Floats]:
        """Return the bounds that z breaks, as the rows and limits of rows z <= limits."""
        above, below = z > self.upper + _ROUNDING, z < self.lower - _ROUNDING
        columns = np.flatnonzero(above | below)
        rows = np.zeros((len(columns), len(z)))
        rows[np.arange(len(columns)), columns] = np.where(above[columns], 1, -1)
        return rows, np.where(above, self.upper, -self.lower)[columns]

    def supporting_planes(self, z: Floats) -> tuple[Floats, Floats]:
        """Return a plane that touches each curved piece which z is outside, and cuts z off."""
        x, rows, limits = self.point(z), [np.empty((0, len(z)))], []
        for piece, span in self.curved:
            nearest = piece.project(x[span])
            distance = np.linalg.norm(x[span] - nearest)
            if distance > max(_OUTSIDE * piece.diameter, getattr(piece, "rounding", 0.0)):
                # So short a vector has a rough direction, so project again from further along it.
                far = nearest + (x[span] - nearest) * (piece.diameter / distance)
                nearest = piece.project(far)
                rows.append(np.zeros((1, len(z))))
                rows[-1][0, span] = (far - nearest) * self.widths[span]
                limits.append((far - nearest) @ (nearest - self._centre[span]))
        return np.vstack(rows), np.array(limits)
