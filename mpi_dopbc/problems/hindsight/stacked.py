"""Solve many rounds of a built-in problem as one program, each with variables of its own.

CVXPY takes longer to set up a small program than Clarabel takes to solve it, and this way the
rounds share that work.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse

from mpi_dopbc.arrays import Floats
from mpi_dopbc.problems.hindsight import conic, zoom
from mpi_dopbc.problems.hindsight.cuts import InfeasibleError
from mpi_dopbc.problems.hindsight.solve import REFINEMENTS, cost_unit, finer_unit
from mpi_dopbc.problems.model import ConicModel, History
from mpi_dopbc.problems.sets import Product

_MOST_VARIABLES, _MOST_ROUNDS = 4096, 64  # in one program


class StackedRounds:
    def __init__(self, model: ConicModel, history: History) -> None:
        self.most = min(max(_MOST_VARIABLES // model.dimension, 1), _MOST_ROUNDS)
        self._model, self._unit = model, cost_unit(model, history)
        self._oracle = model.oracle(model.everything())

    def solve(self, records: Floats) -> Floats | None:
        """Return the optimum under each of up to `most` records, a row each.

        None means that they must be solved apart: one may be infeasible, or need more care.
        """
        model, unit = self._model, self._unit
        at_start = np.abs(model.values_at(model.start, records)[0])
        for _ in range(1 + REFINEMENTS):
            actions = self._solve_in(unit, records)
            if actions is None or any(zoom.narrowed(model.space, x) for x in actions):
                return None
            # An optimum near 0 needs no finer unit if the actions that are played cost far more.
            size = np.maximum(np.abs(model.values(actions, records)[0]), at_start).mean()
            if (finer := finer_unit(unit, size)) is None:
                break
            self._unit = unit = finer
        return actions

    def _solve_in(self, unit: float, records: Floats) -> Floats | None:
        model, space = self._model, self._model.space
        program = conic.Program(
            Product(*[space] * len(records)), lambda x: model.round_costs(x, records, unit)
        )
        rows, limits = [], []
        for record in records if model.constraints else ():
            _, g, jacobian = self._oracle(space.centre[None], record)
            values, slopes = conic.without_units(g[0], jacobian.T, space.upper - space.lower)
            rows.append(scipy.sparse.coo_array(slopes))
            limits.append(slopes @ space.centre - values)
        met = [scipy.sparse.block_diag(rows) @ program.x <= np.concatenate(limits)] if rows else []
        try:
            status, actions = program.minimise(met)
        except (InfeasibleError, conic.UnsolvedError):
            return None
        return actions.reshape(len(records), -1) if status == "optimal" else None
