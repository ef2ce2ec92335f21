"""`--normalise`: a problem as the agents see it once it has been freed of the user's units."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mpi_dopbc.arrays import Floats
from mpi_dopbc.problems.model import Model, Oracle, Selection


class Units(NamedTuple):
    """How much, in the user's units, is 1 in a normalised problem."""

    action: Floats  # by coordinate: the diameter of its interval, ball or simplex
    cost: float  # the size of f_1's gradient, once the actions are in those units
    constraints: Floats  # the same for each constraint

    @property
    def multipliers(self) -> Floats:
        return self.cost / self.constraints


class Normalised(Model):
    """Another model in these units. Rescaling that model's coordinates, f or g changes nothing."""

    def __init__(self, model: Model, units: Units) -> None:
        blocks = np.split(units.action, model.starts[1:])
        sets = [one.divided_by(block) for one, block in zip(model.sets, blocks, strict=True)]
        super().__init__(sets, model.constraints, model.start / units.action)
        self._model, self._units, self.separable = model, units, model.separable

    def values(self, points: Floats, records: Floats) -> tuple[Floats, Floats]:
        f, g = self._model.values(points * self._units.action, records)
        return f / self._units.cost, g / self._units.constraints

    def oracle(self, selection: Selection) -> Oracle:
        oracle, units = self._model.oracle(selection), self._units
        of_entries = units.action[selection.columns]
        of_gradient, of_jacobian = of_entries / units.cost, of_entries[:, None] / units.constraints

        def normalised(points: Floats, record: Floats) -> tuple[Floats, Floats, Floats]:
            gradient, g, jacobian = oracle(points * units.action, record)
            return gradient * of_gradient, g / units.constraints, jacobian * of_jacobian

        return normalised
