"""`--normalise`: a problem as the agents see it once it has been freed of the user's units."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from mpi_dopbc.arrays import Floats
from mpi_dopbc.problems.common import CommonModel
from mpi_dopbc.problems.model import Model, Oracle, ProblemForm, Selection


class Units(NamedTuple):
    """How much, in the user's units, is 1 in a normalised problem."""

    action: Floats  # by coordinate: the diameter of its interval, ball or simplex
    cost: float  # the size of f_1's gradient, once the actions are in those units
    constraints: Floats  # the same for each constraint

    @property
    def multipliers(self) -> Floats:
        return self.cost / self.constraints


def normalised(model: Model, units: Units) -> Model:
    """Return the model in these units. Rescaling its coordinates, f or g then changes nothing."""
    local = _Normalised(model.local, units)
    return CommonModel(local, len(model.sets)) if model.form is ProblemForm.COMMON else local


class _Normalised(Model):
    def __init__(self, model: Model, units: Units) -> None:
        blocks = np.split(units.action, model.starts[1:])
        sets = [one.divided_by(block) for one, block in zip(model.sets, blocks, strict=True)]
        super().__init__(sets, model.constraints, model.start / units.action)
        self._model, self._units, self.separable = model, units, model.separable

    def __reduce__(self) -> tuple[Any, ...]:
        # The sets may hold a user's code, which only the original model knows how to send.
        return _Normalised, (self._model, self._units)

    def values(self, points: Floats, records: Floats) -> tuple[Floats, Floats]:
        f, g = self._model.values(points * self._units.action, records)
        return f / self._units.cost, g / self._units.constraints

    def oracle(self, selection: Selection) -> Oracle:
        return self._wrapped(self._model.oracle(selection), selection)

    def oracle_by_rows(self, points: int) -> Oracle:
        return self._wrapped(self._model.oracle_by_rows(points), self.everything(points))

    def _wrapped(self, oracle: Oracle, selection: Selection) -> Oracle:
        units, of_entries = self._units, self._units.action[selection.columns]
        of_gradient, of_jacobian = of_entries / units.cost, of_entries[:, None] / units.constraints

        def linearise(points: Floats, record: Floats) -> tuple[Floats, Floats, Floats]:
            gradient, g, jacobian = oracle(points * units.action, record)
            return gradient * of_gradient, g / units.constraints, jacobian * of_jacobian

        return linearise
