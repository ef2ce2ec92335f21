"""A user's `CommonProblem` as its agents see it, and as the solvers and the checks do."""

from __future__ import annotations

from typing import Any

import numpy as np

from mpi_dopbc.arrays import Floats
from mpi_dopbc.errors import RowError
from mpi_dopbc.files.user_classes import Portable
from mpi_dopbc.problems.common import CommonModel
from mpi_dopbc.problems.model import Model
from mpi_dopbc.problems.user.model import CustomModel, Shape, call
from mpi_dopbc.problems.user.problem import Problem


class SummedModel(CustomModel):
    """The problem of one who sees every row: the sum of the losses, under all N m constraints."""

    def __init__(self, snapshot: Portable[Problem], record_shape: Shape) -> None:
        super().__init__(snapshot, record_shape)
        self._each, self.constraints = self.constraints, self.constraints * record_shape[0]
        self._shapes["constraint"] = (self.constraints,)

    def for_agents(self) -> Model:
        local = CustomModel(self._snapshot, self._record_shape[1:])
        local.in_float32, local.hooks = self.in_float32, self.hooks
        return CommonModel(local, self._record_shape[0], self)

    def name_of_constraint(self, k: int) -> str:
        return f"constraint {k % self._each} of agent {k // self._each}"

    def _invoke(self, name: str, row: int, x: Floats, record: Floats, *more: int) -> Any:
        is_cost, parts = name.startswith("cost"), []
        shape = (self._each,) * (not is_cost) + (self.dimension,) * (name not in self._shapes)
        for agent, own in enumerate(record.reshape(self._record_shape)):
            try:
                copies = np.array(x, float), np.array(own)
                parts.append(call(self.problem, name, row, shape, *copies, *more))
            except RowError as error:
                raise RowError(row, f"under the row of agent {agent}, {error}") from error
        return np.sum(parts, axis=0) if is_cost else np.concatenate(parts)
