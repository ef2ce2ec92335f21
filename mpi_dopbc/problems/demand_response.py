"""`demand-response`: homes spread a flexible load over the hours of a day, behind one feeder."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from mpi_dopbc.arrays import Floats, Ints, Purpose, generator, waves
from mpi_dopbc.problems.instance import Instance, ProblemInputs, SeededStream, Stream, TableStream
from mpi_dopbc.problems.model import ConicModel, Oracle, Selection, moment_factor
from mpi_dopbc.problems.series.load_days import HOURS
from mpi_dopbc.problems.series.loads import read_loads
from mpi_dopbc.problems.sets import Simplex
from mpi_dopbc.validators import bounded

_YEAR = 365


class DemandResponse(ConicModel):
    """f_t = sum over hours of price L + `congestion` L^2, and g_t = L - `limit`.

    The total load L of an hour is the fixed load plus each home's flexible energy times the share
    that the home puts in that hour. A record is (prices, fixed loads, flexible energies).
    """

    def __init__(self, homes: int, congestion: float, limit: float) -> None:
        super().__init__([Simplex(HOURS)] * homes, HOURS)
        self._homes, self._congestion, self._limit = homes, congestion, limit

    def _load(self, points: Floats, records: Floats) -> Floats:
        shares = points.reshape(len(points), self._homes, HOURS)
        flexible = records[..., None, 2 * HOURS :] @ shares
        return records[..., HOURS : 2 * HOURS] + flexible[:, 0]

    def values(self, points: Floats, records: Floats) -> tuple[Floats, Floats]:
        load = self._load(points, records)
        cost = load * (records[:, :HOURS] + self._congestion * load)
        return cost.sum(axis=1), load - self._limit

    def oracle(self, selection: Selection) -> Oracle:
        homes, hours = np.divmod(selection.columns, HOURS)
        pattern = np.eye(HOURS)[hours]

        def linearise(points: Floats, record: Floats) -> tuple[Floats, Floats, Floats]:
            load, energy = self._load(points, record), record[2 * HOURS + homes]
            price = record[hours] + 2 * self._congestion * load[selection.rows, hours]
            return energy * price, load - self._limit, energy[:, None] * pattern

        return linearise

    def mean_cost(self, x: Any, history: Iterable[Floats], unit: float) -> Any:
        import cvxpy as cp

        # The cost is quadratic in the record, so the factor's rows can stand in for all the days.
        prices, fixed, energy = np.split(moment_factor(history), [HOURS, 2 * HOURS], axis=1)
        load = fixed + energy @ cp.reshape(x, (self._homes, HOURS), order="C")
        congestion = cp.sum_squares(np.sqrt(self._congestion / unit) * load)
        return cp.sum(cp.multiply(prices / unit, load)) + congestion


def build(
    inputs: ProblemInputs,
    *,
    flexible: float = 0.3,
    congestion: float | None = None,
    feeder_limit: float | None = None,
) -> Instance:
    flexible = bounded("flexible", flexible, 0, 1)
    notes: list[str] = []
    stream: Stream
    if inputs.data is None:
        topology = inputs.topology(None)
        stream = _seeded_days(topology.size, flexible, inputs.seed)
        notes.append("loads: seeded, with morning and evening peaks and a seasonal cycle")
        days = stream.records(1, _YEAR)
    else:
        prices, loads, _ = read_loads(inputs.data, inputs.columns, notes)
        if exports := np.count_nonzero(loads < 0):
            notes.append(
                f"loads: {exports} hourly value(s) are negative, down to {loads.min():g}; they "
                "were taken as net export, which is not flexible"
            )
        topology = inputs.topology(loads.shape[2])
        days = _records(prices, loads, flexible)
        stream = TableStream(days)

    even_load = days[:, HOURS : 2 * HOURS] + days[:, 2 * HOURS :].sum(axis=1)[:, None] / HOURS
    if congestion is None:
        congestion = np.abs(days[:, :HOURS]).mean() / (2 * abs(even_load.mean()) or 1.0)
        notes.append(f"congestion: {congestion:.4g}, which doubles the marginal price at mean load")
    if feeder_limit is None:
        peak = even_load.max(initial=0)
        feeder_limit = peak * (1.0 if inputs.data else 1.1)  # seeded years go on
        notes.append(f"feeder_limit: {feeder_limit:.4g}, which an even schedule just meets")
    weight, limit = bounded("congestion", congestion, 0), bounded("feeder_limit", feeder_limit, 0)
    return Instance(DemandResponse(topology.size, weight, limit), stream, topology, notes)


def _records(prices: Floats, loads: Floats, flexible: float) -> Floats:
    """Turn prices (days x hours) and loads (days x hours x homes) into records."""
    used, exported = np.maximum(loads, 0), np.minimum(loads, 0)
    fixed = (1 - flexible) * used.sum(axis=2) + exported.sum(axis=2)
    return np.hstack([prices, fixed, flexible * used.sum(axis=1)])


def _seeded_days(homes: int, flexible: float, seed: int) -> Stream:
    rng, hours = generator(seed, Purpose.STRUCTURE), np.arange(HOURS)[:, None]
    morning, evening = rng.normal(7.5, 1, homes), rng.normal(19, 1, homes)
    peaks = np.exp(-((hours - morning) ** 2) / 4) + 2 * np.exp(-((hours - evening) ** 2) / 8)
    profile = rng.uniform(0.6, 1.4, homes) * (0.5 + peaks)
    tariff = np.where((hours[:, 0] >= 16) & (hours[:, 0] < 21), 0.5, 0.2)

    def draw(rng: np.random.Generator, rounds: Ints) -> Floats:
        season = 1 + 0.2 * waves(rounds, _YEAR, np.zeros(1))[:, :, None]
        loads = profile * season * rng.uniform(0.8, 1.2, (len(rounds), HOURS, homes))
        return _records(tariff * rng.uniform(0.9, 1.1, (len(rounds), HOURS)), loads, flexible)

    return SeededStream(seed, draw)
