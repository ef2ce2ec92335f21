"""Solve with the constraints found so far, add those that the answer breaks, and repeat."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mpi_dopbc.arrays import Floats
from mpi_dopbc.errors import explain
from mpi_dopbc.problems.adapter import CustomModel
from mpi_dopbc.problems.model import ConicModel, Model
from mpi_dopbc.results.hindsight import conic, gradient
from mpi_dopbc.results.hindsight.cuts import Cuts, History, InfeasibleError


@dataclass(frozen=True)
class Hindsight:
    status: str  # "optimal", or "inaccurate", "infeasible" or "failed" with the reason
    solver: str
    action: Floats | None = None

    @property
    def failed(self) -> bool:
        return self.status.startswith("failed")


def best_fixed_action(model: Model, history: History) -> Hindsight:
    """Never raises: a run's other results must outlive a solver's failure."""
    solver = "Clarabel" if isinstance(model, ConicModel) else "SLSQP"
    try:
        with np.errstate(all="ignore"):
            cuts, unit = Cuts(model, history), _cost_unit(model, history)
            if isinstance(model, ConicModel):
                status, action = conic.solve(model, history, cuts, unit)
            else:
                assert isinstance(model, CustomModel)
                status, action = gradient.solve(model, history, cuts, unit)
    except InfeasibleError:
        return Hindsight("infeasible: no fixed action is feasible in every round", solver)
    except Exception as error:
        return Hindsight(f"failed: {explain(error)}", solver)
    return Hindsight(status, solver, action)


def _cost_unit(model: Model, history: History) -> float:
    """Return by how much a round's cost varies over the set, to make tolerances relative."""
    space = model.space
    signs = np.random.default_rng(0).choice([-1, 1], (2, space.size))
    points = [model.start, *space.project(space.centre + signs * (space.upper - space.lower) / 4)]
    for records in history():
        sample = records[:: len(records) // 32 + 1]
        costs = np.array([model.values_at(point, sample)[0] for point in [space.centre, *points]])
        changes = np.abs(costs[1:] - costs[0]).mean(axis=1)
        if len(changes := changes[np.isfinite(changes) & (changes > 0)]):
            return float(np.median(changes))
    return 1.0
