"""A user's `CommonProblem` as its agents see it, and as the solvers and the checks do."""

from __future__ import annotations

from typing import Any

import numpy as np

from mpi_dopbc.arrays import Floats
from mpi_dopbc.errors import RowError
from mpi_dopbc.files.user_classes import Portable
from mpi_dopbc.problems.common import CommonModel
from mpi_dopbc.problems.model import Model
from mpi_dopbc.problems.user.model import Caller, CustomModel, Shape, call, shapes_of
from mpi_dopbc.problems.user.problem import Problem, is_vectorised
from mpi_dopbc.problems.user.vectorised import VectorisedCalls, VectorisedModel


class SummedModel(CustomModel):
    """The problem of one who sees every row: the sum of the losses, under all N m constraints."""

    def __init__(self, snapshot: Portable[Problem], record_shape: Shape) -> None:
        super().__init__(snapshot, record_shape)
        self._each, self.constraints = self.constraints, self.constraints * record_shape[0]
        self._shapes["constraint"] = (self.constraints,)

    def for_agents(self) -> Model:
        kind = VectorisedModel if is_vectorised(self.problem) else CustomModel
        local = kind(self._snapshot, self.record_shape[1:])
        local.in_float32, local.hooks = self.in_float32, self.hooks
        return CommonModel(local, self.record_shape[0], self)

    def name_of_constraint(self, k: int) -> str:
        return f"constraint {k % self._each} of agent {k // self._each}"

    def _caller(self, name: str, shape: Shape) -> Caller:
        problem, of_one = self.problem, shapes_of(self._each, self.dimension)[name]
        calls = VectorisedCalls(problem, self.dimension) if is_vectorised(problem) else None

        def summed(row: int, x: Floats, record: Floats) -> Any:
            rows = record.reshape(self.record_shape)
            try:
                if calls:
                    parts: Any = calls.whole(name, x[None].repeat(len(rows), axis=0), rows)
                else:
                    parts = [
                        call(problem, name, agent, of_one, np.array(x, float), np.array(own))
                        for agent, own in enumerate(rows)
                    ]
            except RowError as error:
                raise RowError(row, f"under the row of agent {error.row}, {error}") from error
            return np.sum(parts, axis=0) if name.startswith("cost") else np.reshape(parts, shape)

        return summed
