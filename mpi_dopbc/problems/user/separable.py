"""A user's `SeparableProblem`: its agents' terms, and their sums f_t and g_t."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from mpi_dopbc.arrays import Floats, Ints, batches, ranges
from mpi_dopbc.errors import RowError
from mpi_dopbc.files.user_classes import Portable
from mpi_dopbc.problems.model import Oracle, Selection, Terms
from mpi_dopbc.problems.user.differences import Differences
from mpi_dopbc.problems.user.model import (
    DERIVATIVES,
    Caller,
    CustomModel,
    Shape,
    Slopes,
    as_array,
    invoke,
    shapes_of,
)
from mpi_dopbc.problems.user.problem import Problem, is_vectorised
from mpi_dopbc.problems.user.vectorised import VectorisedCalls


class OwnTerms(Terms):
    """The user's functions, each called with an agent's block and row. An agent may recur."""

    def __init__(self, model: CustomModel, agents: Ints) -> None:
        self._model, self.agents, self._own = model, agents, model.blocks(agents)
        self._spans = list(map(slice, *_ends(model.sizes[agents])))
        self._size, self._calls = int(model.sizes[0]), None
        if is_vectorised(model.problem):
            self._calls = VectorisedCalls(model.problem, self._size)

    def rows(self, record: Floats) -> Floats:
        return record.reshape(self._model.record_shape).take(self.agents, axis=0)

    def values(self, blocks: Floats, record: Floats) -> tuple[Floats, Floats]:
        rows = self.rows(record)
        return self.value("cost", blocks, rows)[:, 0], self.value("constraint", blocks, rows)

    def linearise(self, blocks: Floats, record: Floats) -> tuple[Floats, Floats, Floats]:
        rows = self.rows(record)
        gradient = self.slopes("cost", blocks, rows)[:, 0]
        g = self.value("constraint", blocks, rows)
        return gradient, g, self.slopes("constraint", blocks, rows)

    def value(self, name: str, blocks: Floats, rows: Floats) -> Floats:
        """Return "cost" or "constraint", with a row for each agent and a column for each value."""
        result = np.empty((len(rows), self._width(name)))
        if not result.size:
            return result
        if self._calls:
            return self._calls.whole(name, blocks.reshape(-1, self._size), rows).reshape(
                result.shape
            )
        for place, span in enumerate(self._spans):
            result[place] = self._call(name, place, blocks[span], rows[place])
        return result

    def slopes(self, name: str, blocks: Floats, rows: Floats) -> Floats:
        """Return its derivatives, with a row for each entry of the blocks."""
        model, method, k = self._model, DERIVATIVES[name], self._width(name)
        result = np.empty((len(blocks), k))
        if not result.size:
            return result
        if name in model.differenced:
            differences = Differences(model.space, model.rounding(name))
            return differences.gradients(lambda x: self.value(name, x, rows), blocks, self._own)
        if self._calls:
            found = self._calls.whole(method, blocks.reshape(-1, self._size), rows)
            return found.reshape(-1, k, self._size).transpose(0, 2, 1).reshape(-1, k)
        for place, span in enumerate(self._spans):
            if span.stop > span.start:
                found = self._call(method, place, blocks[span], rows[place])
                result[span] = found.reshape(k, -1).T
        return result

    def _width(self, name: str) -> int:
        return 1 if name == "cost" else self._model.constraints

    def _call(self, name: str, place: int, x: Floats, row: Floats) -> Floats:
        returned = invoke(self._model.problem, name, place, np.array(x, float), np.array(row))
        return as_array(returned, name, place, shapes_of(self._model.constraints, len(x))[name])


def _ends(sizes: Ints) -> tuple[list[int], list[int]]:
    """Return where each of some blocks starts and stops, if they lie one after another."""
    stops = np.cumsum(sizes)
    return (stops - sizes).tolist(), stops.tolist()


class SeparableModel(CustomModel):
    """Sums the terms of all agents for a value, and differentiates only those that it must."""

    def __init__(self, snapshot: Portable[Problem], record_shape: Shape) -> None:
        super().__init__(snapshot, record_shape)
        self.separable = True
        self._all_terms: dict[int, OwnTerms] = {}  # at so many points

    def terms(self, agents: Ints) -> Terms:
        return OwnTerms(self, agents)

    def values_under(self, points: Floats, record: Floats) -> tuple[Floats, Floats]:
        return self._sums("cost", points, record)[:, 0], self._sums("constraint", points, record)

    def oracle(self, selection: Selection) -> Oracle:
        slopes = self._selected(selection)

        def linearise(points: Floats, record: Floats) -> tuple[Floats, Floats, Floats]:
            gradient = slopes("cost", points, record)[:, 0]
            g = self._sums("constraint", points, record)
            return gradient, g, slopes("constraint", points, record)

        return linearise

    def _sums(self, name: str, points: Floats, record: Floats) -> Floats:
        """Return "cost" or "constraint" at some points, with a column for each value."""
        agents, parts = len(self.sets), []
        for some in batches(len(points), self.dimension + len(record) + agents * self.constraints):
            if (count := some.stop - some.start) not in self._all_terms:
                self._all_terms[count] = OwnTerms(self, np.tile(np.arange(agents), count))
            terms = self._all_terms[count]
            try:
                found = terms.value(name, points[some].ravel(), terms.rows(record))
            except RowError as error:
                point, agent = divmod(error.row, agents)
                raise _in_term(some.start + point, agent, error) from error
            parts.append(found.reshape(count, agents, found.shape[1]).sum(axis=1))
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def _selected(self, selection: Selection) -> Callable[[str, Floats, Floats], Floats]:
        """Return what gives a function's selected derivatives, from the terms that they touch."""
        owners = np.repeat(np.arange(len(self.sets)), self.sizes)[selection.columns]
        pairs, pair_of = np.unique(selection.rows * len(self.sets) + owners, return_inverse=True)
        rows, agents = np.divmod(pairs, len(self.sets))
        terms, sizes = OwnTerms(self, agents), self.sizes[agents]
        blocks = np.repeat(rows, sizes), ranges(self.starts[agents], sizes)
        wanted = (np.cumsum(sizes) - sizes)[pair_of] + selection.columns - self.starts[owners]

        def slopes(name: str, points: Floats, record: Floats) -> Floats:
            try:
                return terms.slopes(name, points[blocks], terms.rows(record))[wanted]
            except RowError as error:
                raise _in_term(int(rows[error.row]), agents[error.row], error) from error

        return slopes

    def _slopes(self, name: str, columns: range) -> Slopes:
        slopes = self._selected(Selection(np.array([columns.start]), np.array([len(columns)])))
        return _at_one_point(lambda points, record: slopes(name, points, record))

    _from_whole = _slopes

    def _caller(self, name: str, shape: Shape) -> Caller:
        return _at_one_point(lambda points, record: self._sums(name, points, record).reshape(shape))


def _at_one_point(function: Callable[[Floats, Floats], Floats]) -> Caller:
    def call(row: int, x: Floats, record: Floats) -> Any:
        try:
            return function(x[None], record)
        except RowError as error:
            error.row = row
            raise

    return call


def _in_term(row: int, agent: int, error: RowError) -> RowError:
    return RowError(row, f"in the term of agent {agent}, {error}")
