"""`--keep-tightest`: an agent learns each constraint from the past round in which it was tightest.

The best fixed action meets the constraints of every round, so it also meets the ones that are kept.
Where a constraint binds in few rounds, keeping one makes it bind in all of them.
"""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from mpi_dopbc.algorithms.base import ByAgent, RunContext, Stateful
from mpi_dopbc.arrays import Flags, Floats, Ints
from mpi_dopbc.errors import RowError
from mpi_dopbc.problems.model import Oracle, Selection


class TightestRounds(Stateful):
    """For each point and each constraint k, the one past round w that is kept.

    Where round t is evaluated at x and g_kt(x) > g_kw(x), or no round is kept yet, w becomes t.

    Args:
        select: Returns the entries in which to differentiate, given some of the points' rows.
        points: Their number.
    """

    kept_rounds: ByAgent  # w for each constraint, or 0 for none
    kept_records: ByAgent

    def __init__(self, context: RunContext, select: Callable[[Ints], Selection], points: int):
        model, self._entry_rows = context.model, select(np.arange(points)).rows
        self.kept_rounds = np.zeros((points, model.constraints))
        self.kept_records = np.zeros((points, model.constraints, context.record_size))

        # Beliefs lie close together, so the same few groups of points keep the same rounds.
        @functools.lru_cache(4 * model.constraints)
        def oracle_of(rows: tuple[int, ...]) -> Oracle:
            return model.oracle(select(np.array(rows)))

        self._oracle_of = oracle_of

    @staticmethod
    def numbers_held(context: RunContext, points: int) -> int:
        """Return the size of its state for so many points, or 0 if the run keeps no rounds."""
        kept = context.model.constraints * context.record_size
        return points * kept if context.settings.keep_tightest else 0

    def tighten(
        self,
        t: int,
        points: Floats,
        record: Floats,
        g: Floats,
        jacobian: Floats,
        awake: Flags | bool = True,
    ) -> tuple[Floats, Floats]:
        """Take round t's values and Jacobian, as an `Oracle` gives them, and return those of w.

        A point that is not `awake` does not keep round t.
        """
        g, jacobian, is_tightest = g.copy(), jacobian.copy(), np.ones(g.shape, bool)
        for w in np.unique(self.kept_rounds[self.kept_rounds > 0]):
            is_kept = self.kept_rounds == w
            rows = np.flatnonzero(is_kept.any(axis=1))
            kept_record = self.kept_records[rows[0], is_kept[rows[0]].argmax()]
            try:
                _, kept_g, kept_jacobian = self._oracle_of(tuple(rows))(points[rows], kept_record)
            except RowError as error:
                raise RowError(rows[error.row], f"under the kept round {w:.0f}, {error}") from error
            # A NaN on either side is passed on, for the caller to report.
            stays = np.zeros(g.shape, bool)
            stays[rows] = is_kept[rows] & ((kept_g >= g[rows]) | np.isnan(kept_g))
            g[stays], by_entry = kept_g[stays[rows]], stays[self._entry_rows]
            jacobian[by_entry] = kept_jacobian[by_entry[is_kept.any(axis=1)[self._entry_rows]]]
            is_tightest &= ~stays
        is_tightest &= np.reshape(awake, (-1, 1))
        self.kept_rounds[is_tightest], self.kept_records[is_tightest] = t, record
        return g, jacobian


def own_tightest(context: RunContext, agents: Ints) -> TightestRounds | None:
    """Return what these agents keep, each for its own block, if the run keeps any rounds."""
    if not (context.settings.keep_tightest and context.model.constraints):
        return None
    return TightestRounds(context, lambda rows: context.model.blocks(agents[rows]), len(agents))
