"""The common form: all agents seek one decision, and each sees only its own f and g."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np

from mpi_dopbc.arrays import Floats, Ints, batches
from mpi_dopbc.errors import RowError
from mpi_dopbc.problems.model import Model, Oracle, ProblemForm, Scores, Selection, Terms

_SCORED_ENTRIES = 2**17  # of points and rows in one call, so that they stay in the cache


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

    def terms(self, agents: Ints) -> Terms:
        return _LocalTerms(self, agents)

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
        agents, m = len(self.sets), self.constraints
        groups = batches(players, agents * (self.dimension + m) + records.shape[1], _SCORED_ENTRIES)
        for t, some in itertools.product(range(rounds), groups):
            count = some.stop - some.start
            points = actions[t, some].repeat(agents, axis=0)
            rows = records[t, None].repeat(count, axis=0)
            try:
                f, g = self._local.values(
                    points, rows.reshape(len(points), rows.shape[1] // agents)
                )
            except RowError as error:
                raise RowError(
                    t, f"under the row of agent {error.row % agents}, {error}"
                ) from error
            costs[t, some] = f.reshape(count, agents).sum(axis=1)
            if m:
                excess[t] += np.maximum(g, 0).sum(axis=0)
                signed[t] += g.sum(axis=0)
        return Scores(costs, excess / players, signed / players, np.full(rounds, np.nan))


class _LocalTerms(Terms):
    """In the common form an agent's terms are its local functions, and its block a whole point."""

    def __init__(self, model: CommonModel, agents: Ints) -> None:
        self._model, self._agents, self._shape = model, agents, (len(agents), model.dimension)
        self._oracle = model.local.oracle_by_rows(len(agents))

    def values(self, blocks: Floats, record: Floats) -> tuple[Floats, Floats]:
        return self._model.local.values(blocks.reshape(self._shape), self._flat_rows(record))

    def linearise(self, blocks: Floats, record: Floats) -> tuple[Floats, Floats, Floats]:
        return self._oracle(blocks.reshape(self._shape), self._flat_rows(record))

    def rows(self, record: Floats) -> Floats:
        return self._flat_rows(record).reshape(len(self._agents), *self._model.local.record_shape)

    def _flat_rows(self, record: Floats) -> Floats:
        return self._model.rows(record)[self._agents]
