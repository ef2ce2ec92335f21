"""Time exchanges and rounds, fit their costs, try the fit on larger cases, and predict others."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mpi_dopbc.comm.transport.world import World
from mpi_dopbc.settings import Settings
from mpi_dopbc.studies.bench.cases import (
    BenchDesign,
    BenchOptions,
    Case,
    PlacedGraph,
    Trial,
    checks,
    design_trials,
    targets,
)
from mpi_dopbc.studies.bench.costs import Costs, Timing
from mpi_dopbc.studies.timing import SAMPLE_EVERY, time_exchange, time_round

Document = dict[str, Any]

_LEAST_FACTOR = 1.25  # by which an interval reaches either way, however well the model fits
_FACTOR_A_DOUBLING = 1.1  # of N or d beyond what was timed, for the caches that the model ignores


def bench(world: World, options: BenchOptions, seconds: float, repeats: int) -> Document:
    """Return on every rank what `bench --json` prints.

    The trials are timed in turn, each for about `seconds`, and all of that `repeats` times over.
    The quickest counts, since a slow spell of the machine would bend the fit.
    """
    wanted: list[Case] = []  # their graphs may be large, so they stay on the root

    def prepare() -> BenchDesign:
        design = design_trials(options, world.size)
        wanted.extend(targets(options, design))
        checked = checks(wanted, world.size) if options.check else []
        return dataclasses.replace(design, checked=checked)

    design = world.on_root(prepare)
    chosen, trials = design.chosen, [*design.fitted, *design.held_out, *design.checked]
    passes = [
        [_time(world, trial, options.settings, seconds) for trial in trials] for _ in range(repeats)
    ]
    times = dict(zip(trials, np.min(passes, axis=0).tolist(), strict=True))
    facts = {
        "topology": chosen.name,
        "agents": chosen.agents,
        "edges": len(chosen.links) // 2,
        "ranks": world.size,
        "hosts": len(set(world.hosts)),
        "library": world.library,
        "oversubscribed": world.crowding > 1,
        "ranks_per_core": world.crowding,
        "busiest_rank": dataclasses.asdict(chosen.load),
    }
    return world.on_root(lambda: facts | conclude(design, times, wanted))


def conclude(design: BenchDesign, times: Mapping[Trial, float], wanted: Sequence[Case]) -> Document:
    """Fit the costs, give their error on every trial, and predict the wanted cases."""
    forecast = _Forecast(design, times)

    def predict(case: Case) -> Document:
        found = _describe(case)
        for trial in (Trial("exchange", case), Trial("round", case)):
            key, (low, high) = f"{trial.quantity}_seconds", forecast.interval(trial) or (None, None)
            found |= {key: forecast.seconds(trial), f"{key}_low": low, f"{key}_high": high}
        return found

    def compare(trial: Trial) -> Document:
        predicted = forecast.seconds(trial)
        return {
            "quantity": trial.quantity,
            **_describe(trial.case),
            "seconds": times[trial],
            "predicted_seconds": predicted,
            "error": predicted / times[trial] - 1,
        }

    def check(trial: Trial) -> Document:
        interval = forecast.interval(trial)
        return compare(trial) | {"within": interval and interval[0] <= times[trial] <= interval[1]}

    wire = forecast.costs(design.chosen)
    return {
        "latency": wire.latency if design.chosen.ranks > 1 else None,
        "bandwidth": 1 / wire.per_byte if wire.per_byte else None,
        "fitted": [compare(trial) for trial in design.fitted],
        "held_out": [compare(trial) for trial in design.held_out],
        "predictions": [predict(case) for case in wanted],
        "checked": [check(trial) for trial in design.checked],
    }


def _time(world: World, trial: Trial, settings: Settings, seconds: float) -> float:
    case, agents = trial.case, trial.case.graph.agents
    if trial.quantity == "exchange":
        return time_exchange(world, case.graph.links, case.width, seconds)
    run = dataclasses.replace(
        settings,
        agents=agents,
        param={"block": case.dimension // agents},
        sample_every=SAMPLE_EVERY,
    )
    return time_round(world, run, seconds)


def _describe(case: Case) -> Document:
    return {
        "agents": case.graph.agents,
        "ranks": case.graph.ranks,
        "dimension": case.dimension,
        "message_bytes": 8 * case.width,
    }


class _Forecast:
    """Predictions from the fitted costs, each with an interval that the fit's own errors set.

    Rounds with one agent a rank are fitted apart from the others. All share one exchange.
    """

    def __init__(self, design: BenchDesign, times: Mapping[Trial, float]) -> None:
        self._design, self._times = design, times
        exchanges: list[Timing] = []
        rounds: dict[bool, list[Timing]] = {}
        for trial in design.fitted:
            graph = trial.case.graph
            is_round = trial.quantity == "round"
            timings = rounds.setdefault(graph.one_a_rank, []) if is_round else exchanges
            timings.append(Timing(graph.load, trial.case.width, times[trial]))
        self._costs = {kind: Costs.fit(exchanges, timings) for kind, timings in rounds.items()}

    def costs(self, graph: PlacedGraph) -> Costs:
        return self._costs.get(graph.one_a_rank) or self._costs[not graph.one_a_rank]

    def seconds(self, trial: Trial) -> float:
        costs, case = self.costs(trial.case.graph), trial.case
        model = costs.round if trial.quantity == "round" else costs.exchange
        return model(case.graph.load, case.width)

    def interval(self, trial: Trial) -> tuple[float, float] | None:
        """Return the least and the most seconds to expect, or None if nothing alike was timed."""
        design, case, graph = self._design, trial.case, trial.case.graph
        timed = [one for one in design.fitted + design.held_out if one.quantity == trial.quantity]
        alike = [one.case for one in timed if one.case.graph.one_a_rank == graph.one_a_rank]
        sizes = {one.graph.agents for one in alike}
        if graph.ranks != design.chosen.ranks or not alike:
            return None
        if trial.quantity == "round" and len(sizes) == 1 and graph.agents not in sizes:
            return None
        ratios = [self.seconds(one) / self._times[one] for one in timed]
        widest = max(one.case.width for one in timed)
        beyond = max(1, graph.agents / max(sizes)) * max(1, case.width / widest)
        factor = max(_LEAST_FACTOR, *ratios, 1 / min(ratios))
        factor *= _FACTOR_A_DOUBLING ** math.log2(beyond)
        return self.seconds(trial) / factor, self.seconds(trial) * factor
