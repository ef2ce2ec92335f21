"""Predictions from the fitted costs, each with an interval that the fit's own errors set."""

from __future__ import annotations

import math
from collections.abc import Mapping

from mpi_dopbc.studies.bench.cases import Agenda, Layout, Trial
from mpi_dopbc.studies.bench.costs import Costs, Timing

_LEAST_FACTOR = 1.25  # by which an interval reaches either way, however well the model fits
_FACTOR_A_DOUBLING = 1.1  # of N or d beyond what was timed, for the caches that the model ignores


class Forecast:
    """Rounds with one agent a rank are fitted apart from the others. All share one exchange."""

    def __init__(self, agenda: Agenda, times: Mapping[Trial, float]) -> None:
        self._agenda, self._times = agenda, times
        exchanges: list[Timing] = []
        rounds: dict[bool, list[Timing]] = {}
        for trial in agenda.fitted:
            layout = trial.case.layout
            is_round = trial.quantity == "round"
            timings = rounds.setdefault(layout.one_a_rank, []) if is_round else exchanges
            timings.append(Timing(layout.load, trial.case.width, times[trial]))
        self._costs = {kind: Costs.fit(exchanges, timings) for kind, timings in rounds.items()}

    def costs(self, layout: Layout) -> Costs:
        return self._costs.get(layout.one_a_rank) or self._costs[not layout.one_a_rank]

    def seconds(self, trial: Trial) -> float:
        costs, case = self.costs(trial.case.layout), trial.case
        model = costs.round if trial.quantity == "round" else costs.exchange
        return model(case.layout.load, case.width)

    def interval(self, trial: Trial) -> tuple[float, float] | None:
        """Return the least and the most seconds to expect, or None if nothing alike was timed."""
        agenda, case, layout = self._agenda, trial.case, trial.case.layout
        timed = [one for one in agenda.fitted + agenda.held_out if one.quantity == trial.quantity]
        alike = [one.case for one in timed if one.case.layout.one_a_rank == layout.one_a_rank]
        sizes = {one.layout.agents for one in alike}
        if layout.ranks != agenda.chosen.ranks or not alike:
            return None
        if trial.quantity == "round" and len(sizes) == 1 and layout.agents not in sizes:
            return None
        ratios = [self.seconds(one) / self._times[one] for one in timed]
        widest = max(one.case.width for one in timed)
        beyond = max(1, layout.agents / max(sizes)) * max(1, case.width / widest)
        factor = max(_LEAST_FACTOR, *ratios, 1 / min(ratios))
        factor *= _FACTOR_A_DOUBLING ** math.log2(beyond)
        return self.seconds(trial) / factor, self.seconds(trial) * factor
