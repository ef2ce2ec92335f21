"""The common form: all agents seek one decision, and each sees only its own f and g."""

from __future__ import annotations

from typing import Any

import numpy as np

from mpi_dopbc.arrays import Floats
from mpi_dopbc.errors import RowError
from mpi_dopbc.problems.model import Model, Oracle, ProblemForm, Scores, Selection


class CommonModel(Model):
    """Each of N agents plays a whole point of one set, and a record has a row for each agent.

    Agent i can evaluate only f_it and g_it, which `local` makes from row i. Its point is scored on
    everybody's rows, so a round's scoring takes N^2 evaluations.

    Args:
        local: The functions of one row.
        agents: N.
        summed: What the hindsight solvers take: the sum of the losses, under every constraint.
            Only rank 0 has it.
    """

    def __init__(self, local: Model, agents: int, summed: Model | None = None) -> None:
        super().__init__(local.sets, local.constraints, local.start)
        self._local, self._summed, self.sets = local, summed, self.sets * agents
        self.sizes, self.starts = np.full(agents, self.dimension), np.zeros(agents, np.intp)
        self.action_shape = agents, self.dimension

    def __reduce__(self) -> tuple[Any, ...]:
        # The set may hold a user's code, which only `local` knows how to send.
        return type(self), (self._local, len(self.sets))

    @property
    def form(self) -> ProblemForm:
        return ProblemForm.COMMON

    @property
    def local(self) -> Model:
        return self._local

    def rows(self, record: Floats) -> Floats:
        return record.reshape(len(self.sets), len(record) // len(self.sets))

    def for_hindsight(self) -> Model:
        assert self._summed
        return self._summed

    def oracle(self, selection: Selection) -> Oracle:
        """Differentiate for each of the agents that `blocks` selected, under its own row."""
        oracle, agents = self._local.oracle_by_rows(selection.points), selection.agents
        return lambda points, record: oracle(points, self.rows(record)[agents])

    def values(self, points: Floats, records: Floats) -> tuple[Floats, Floats]:
        """Return at each point the sum of all agents' losses, and that of their excesses [g]+."""
        scores = self.score(points[:, None], records)
        return scores.costs[:, 0], scores.excess

    def score(self, actions: Floats, records: Floats) -> Scores:
        rounds, players = actions.shape[:2]
        costs = np.empty((rounds, players))
        excess, signed = np.zeros((2, rounds, self.constraints))
        for t, player in np.ndindex(rounds, players):
            try:
                f, g = self._local.values_at(actions[t, player], self.rows(records[t]))
            except RowError as error:
                raise RowError(t, f"under the row of agent {error.row}, {error}") from error
            costs[t, player] = f.sum()
            excess[t] += np.maximum(g, 0).sum(axis=0)
            signed[t] += g.sum(axis=0)
        return Scores(costs, excess / players, signed / players, np.full(rounds, np.nan))
