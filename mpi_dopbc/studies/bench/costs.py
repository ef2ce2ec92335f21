"""What an exchange and a round cost, as linear models of the busiest rank's load."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mpi_dopbc.arrays import Floats, Ints
from mpi_dopbc.comm.links import Links


@dataclass(frozen=True)
class Load:
    """The communication and mixing of one round. Each figure is the largest of any rank."""

    messages: int  # one for each peer rank
    rows_moved: int  # sent, or received if that is more
    rows_mixed: int  # terms in its agents' averages

    @classmethod
    def of(cls, links: Links) -> Load:
        homes, targets = links.rank_of[links.senders], links.rank_of[links.receivers]
        # An agent's row goes to a peer rank once, however many agents there need it.
        rows = np.unique(np.c_[homes, targets, links.senders][homes != targets], axis=0)
        pairs = np.unique(rows[:, :2], axis=0)
        moved = max(_most(rows[:, 0]), _most(rows[:, 1]))
        return cls(_most(pairs[:, 0]), moved, _most(np.r_[links.rank_of, targets]))


@dataclass(frozen=True)
class Timing:
    load: Load
    width: int  # numbers in an agent's row: d + m
    seconds: float


@dataclass(frozen=True)
class Costs:
    """The coefficients of the two models, which give seconds.

    exchange = latency * messages + per_byte * bytes moved
    round    = exchange + per_round + per_column * width + per_term * rows mixed * width

    `per_column` is mostly rank 0 drawing, broadcasting and scoring f_t and g_t.
    """

    latency: float
    per_byte: float
    per_round: float = 0.0
    per_column: float = 0.0
    per_term: float = 0.0

    @classmethod
    def fit(cls, exchanges: Sequence[Timing], rounds: Sequence[Timing]) -> Costs:
        """Fit the exchange, and then what is left of a round. One process has no exchanges."""
        wire = cls(0.0, 0.0)
        if exchanges:
            terms = [_exchange_terms(one.load, one.width) for one in exchanges]
            wire = cls(*_fit(terms, exchanges, known=[0.0] * len(exchanges)))
        terms = [_round_terms(one.load, one.width) for one in rounds]
        known = [wire.exchange(one.load, one.width) for one in rounds]
        return cls(wire.latency, wire.per_byte, *_fit(terms, rounds, known))

    def exchange(self, load: Load, width: int) -> float:
        return float(_exchange_terms(load, width) @ [self.latency, self.per_byte])

    def round(self, load: Load, width: int) -> float:
        rest = _round_terms(load, width) @ [self.per_round, self.per_column, self.per_term]
        return self.exchange(load, width) + float(rest)


def _exchange_terms(load: Load, width: int) -> Floats:
    return np.array([load.messages, 8 * load.rows_moved * width], float)


def _round_terms(load: Load, width: int) -> Floats:
    return np.array([1, width, load.rows_mixed * width], float)


def _fit(terms: list[Floats], timings: Sequence[Timing], known: list[float]) -> list[float]:
    """Return the coefficients, none negative, with the least squared relative error.

    In absolute error the largest size alone would decide, and the latency would be its noise.
    """
    from scipy.optimize import nnls

    seconds = np.array([timing.seconds for timing in timings])
    relative = np.array(terms) / seconds[:, None]
    scale = relative.max(axis=0)
    return (nnls(relative / scale, 1 - known / seconds)[0] / scale).tolist()


def _most(ranks: Ints) -> int:
    return int(np.bincount(ranks).max(initial=0))
