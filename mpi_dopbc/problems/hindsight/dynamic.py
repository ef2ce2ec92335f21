"""Each round's own constrained optimum, against which dynamic regret is measured.

Solve many rounds of a built-in problem as one program, each with variables of its own.

CVXPY takes longer to set up a small program than Clarabel takes to solve it, and this way the
rounds share that work.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from mpi_dopbc.arrays import Floats
from mpi_dopbc.errors import explain
from mpi_dopbc.problems.hindsight import conic
from mpi_dopbc.problems.hindsight.constraints import InfeasibleError
from mpi_dopbc.problems.hindsight.solve import (
    REFINEMENTS,
    best_fixed_action,
    cost_unit,
    finer_unit,
    narrowed,
)
from mpi_dopbc.problems.model import ConicModel, Hindsight, History, Model
from mpi_dopbc.problems.sets import Product
from mpi_dopbc.progress import Progress

_MOST_VARIABLES, _MOST_ROUNDS = 4096, 64  # in one program


@dataclass(frozen=True)
class DynamicOptimum:
    """The sequence x*_t of the rounds' own optima, in sum, or the reason why there is none."""

    status: str  # "optimal"; or "inaccurate", "infeasible", "failed" or "skipped", and the reason
    cost: float | None = None  # the sum of f_t(x*_t)
    path_length: float | None = None  # the sum of |x*_t - x*_(t-1)|

    @property
    def failed(self) -> bool:
        return self.status.startswith("failed")


def per_round_optima(
    model: Model,
    history: History,
    on_cost: Callable[[float], object] | None = None,
    seconds: float | None = None,
) -> DynamicOptimum:
    """Minimise each f_t subject to that round's g_t <= 0 alone. It raises only `Stopped`.

    Args:
        model: The problem.
        history: The records of its rounds.
        on_cost: Called with f_t(x*_t) for t = 1, 2, ... in turn, so that nothing of length T need
            be kept. The calls end early at a round that has no optimum.
        seconds: The time limit for one round, as `best_fixed_action` takes it.
    """
    total, path_length, previous = 0.0, 0.0, None
    doubtful, first_doubt = 0, ""
    try:
        rounds = sum(map(len, history()))
        progress = Progress("solving each round for the dynamic regret: round", rounds)
        with np.errstate(all="ignore"):
            for t, (best, cost) in enumerate(_optima(model, history, seconds), 1):
                verdict, _, reason = best.status.partition(": ")
                if verdict == "infeasible":
                    return DynamicOptimum(f"infeasible: no action is feasible in round {t}")
                if best.action is None:
                    return DynamicOptimum(f"{verdict}: in round {t}, {reason}")
                if verdict != "optimal":
                    doubtful, first_doubt = doubtful + 1, first_doubt or f"in round {t}, {reason}"
                if previous is not None:
                    path_length += float(np.linalg.norm(best.action - previous))
                total, previous = total + cost, best.action
                if on_cost:
                    on_cost(cost)
                progress.update(t)
    except Exception as error:
        return DynamicOptimum(f"failed: {explain(error)}")
    status = f"inaccurate: in {doubtful} of {rounds} rounds; {first_doubt}"
    return DynamicOptimum(status if doubtful else "optimal", total, path_length)


def _optima(
    model: Model, history: History, seconds: float | None
) -> Iterator[tuple[Hindsight, float]]:
    """Yield each round's optimum and its cost. A run of equal records is solved once."""
    records = (record.tobytes() for batch in history() for record in batch)
    runs = ((record, sum(1 for _ in same)) for record, same in itertools.groupby(records))
    first = np.array(next(history())[:1])
    # A model's own way to its optimum is for when Clarabel is too slow, and takes one round.
    own = model.own_optimum(lambda: iter([first])) if isinstance(model, ConicModel) else None
    stacked = StackedRounds(model, history) if isinstance(model, ConicModel) and not own else None
    while group := list(itertools.islice(runs, stacked.most if stacked else 1)):
        rows = np.array([np.frombuffer(record) for record, _ in group])
        actions = stacked.solve(rows) if stacked else None
        for number, (record, (_, repeats)) in enumerate(zip(rows, group, strict=True)):
            if actions is not None:
                best = Hindsight("optimal", "Clarabel", actions[number])
            else:
                best, own = own or _solve_alone(model, record, seconds), None
            cost = (
                np.nan if best.action is None else model.values_at(best.action, record[None])[0][0]
            )
            yield from itertools.repeat((best, float(cost)), repeats)


def _solve_alone(model: Model, record: Floats, seconds: float | None) -> Hindsight:
    return best_fixed_action(model, lambda: iter([record[None]]), seconds)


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
            if actions is None or any(narrowed(model.space, x) for x in actions):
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
