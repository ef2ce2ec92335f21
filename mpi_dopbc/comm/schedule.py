"""Which links work, who is awake, and what becomes of each message, round by round.

Every answer is a function of the seed, the round, and the link or the agent. So it does not depend
on the ranks or the window, both ends of a link find it alike, and no checkpoint need hold it.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from mpi_dopbc.arrays import Flags, Floats, Ints, Purpose, generator
from mpi_dopbc.comm.conditions import Conditions
from mpi_dopbc.comm.links import Links, Neighbourhood

# The fate of a message is its delay in rounds, or one of these.
LOST = -1  # on the link, or because its receiver sleeps when it comes
OVERDUE = -2  # it would come after the last round
UNSENT = -3

_SPAN_ENTRIES, _LONGEST_SPAN = 2**16, 1024  # rounds are worked out in spans, for speed


class NetworkState(NamedTuple):
    """One round as a rank sees it. A link is open if it works and its sender is awake."""

    asleep: Flags | None  # by row; None if all are awake
    working: Flags  # by out-port
    out_open: Flags
    in_open: Flags
    outcomes: Ints  # by in-port, of a message sent in this round


class Schedule:
    def __init__(self, conditions: Conditions, neighbourhood: Neighbourhood, horizon: int) -> None:
        self._conditions, self._neighbourhood, self._horizon = conditions, neighbourhood, horizon
        ports = len(neighbourhood.leaving) + len(neighbourhood.entering)
        self._length = min(_LONGEST_SPAN, 1 + _SPAN_ENTRIES // (1 + ports))
        self._first, self._span = 0, list[NetworkState]()
        transit = conditions.transit
        self.size_matters = bool(transit and transit.seconds_a_byte.any())  # to a message's delay
        self._every_round = self._work_out(np.array([1]))[0] if conditions.ideal else None

    def at(self, t: int) -> NetworkState:
        """Return round t. If `size_matters`, its fates are those of empty messages."""
        if self._every_round:
            return self._every_round
        if not 0 <= t - self._first < len(self._span):
            self._first, self._span = t, self._work_out(t + np.arange(self._length))
        return self._span[t - self._first]

    def outcomes(self, t: int, message_bytes: Ints) -> Ints:
        """Return the fates of messages of these sizes, by in-port."""
        now = self.at(t)
        if not self.size_matters:
            return now.outcomes
        return self._outcomes(np.array([t]), now.in_open[None], message_bytes)[0]

    def _work_out(self, rounds: Ints) -> list[NetworkState]:
        near, conditions = self._neighbourhood, self._conditions
        links = np.r_[near.leaving, near.entering]
        up = working(conditions, near.links, links, rounds)
        is_open = up & ~self._asleep(rounds[:, None], near.links.senders[links])
        out_open, in_open = np.hsplit(is_open, [len(near.leaving)])
        sleepers = self._asleep(rounds[:, None], near.agents)
        asleep = [
            row if some else None for row, some in zip(sleepers, sleepers.sum(axis=1), strict=True)
        ]
        outcomes = self._outcomes(rounds, in_open, 0)
        return list(
            map(NetworkState, asleep, up[:, : len(near.leaving)], out_open, in_open, outcomes)
        )

    def _outcomes(self, rounds: Ints, is_open: Flags, message_bytes: Ints | int) -> Ints:
        conditions, links, sent = self._conditions, self._neighbourhood.entering, rounds[:, None]
        senders, receivers = self._neighbourhood.links.ends[links].T
        names = senders << 32 | receivers
        least, most = conditions.delay_range(links, message_bytes)
        outcomes = np.tile(least, (len(rounds), 1))
        if conditions.delay[0] < conditions.delay[1]:
            shares = _uniform(conditions.seed, Purpose.DELAY, sent, names)
            outcomes += (shares * (most - least + 1)).astype(np.intp)
        arrivals = sent + outcomes
        outcomes[self._asleep(arrivals, receivers)] = LOST
        outcomes[arrivals > self._horizon] = OVERDUE
        if conditions.loss is not None:
            chances = conditions.loss[links]
            outcomes[_uniform(conditions.seed, Purpose.LOSS, sent, names) < chances] = LOST
        outcomes[~is_open] = UNSENT
        return outcomes

    def _asleep(self, rounds: Ints, agents: Ints) -> Flags:
        """Return whether each agent sleeps in each round. The two are broadcast together."""
        conditions = self._conditions
        asleep = np.zeros(np.broadcast_shapes(rounds.shape, agents.shape), bool)
        if conditions.asleep:
            asleep |= _uniform(conditions.seed, Purpose.SLEEP, rounds, agents) < conditions.asleep
        for _, first, last, named, _ in conditions.outages:
            asleep |= (first <= rounds) & (rounds <= last) & np.isin(agents, named)
        return asleep


def working(conditions: Conditions, links: Links, chosen: Ints, rounds: Ints) -> Flags:
    """Return whether each of the chosen links works, a row a round."""
    up = np.ones((len(rounds), len(chosen)), bool)
    if conditions.failure:
        ways = 1 if links.directed else 2  # an edge fails in both directions at once
        draws = _failure_draws(conditions.seed, rounds, len(links) // ways, chosen // ways)
        up = draws >= conditions.failure
    if conditions.periodic is not None:
        up &= conditions.periodic.working(rounds, chosen)
    for _, first, last, _, named in conditions.outages:
        up &= ~np.outer((first <= rounds) & (rounds <= last), np.isin(chosen, named))
    return up


def _failure_draws(seed: int, rounds: Ints, edges: int, chosen: Ints) -> Floats:
    """Return `generator(seed, FAILURES, t).random(edges)[chosen]` for each round t, but sooner."""
    # NumPy parts each number of a seed into words of 32 bits, and is slow at that.
    keys: Any = [(seed, int(Purpose.FAILURES), t) for t in rounds.tolist()]
    if max(seed, rounds.max(initial=0)) < 2**32:
        keys = np.array(keys, np.uint32)
    bits = [np.random.PCG64(key).random_raw(edges)[chosen] for key in keys]
    return _as_shares(np.array(bits, np.uint64).reshape(len(rounds), len(chosen)))


def _uniform(seed: int, purpose: Purpose, rounds: Ints, names: Ints) -> Floats:
    """Return a uniform number in [0, 1) for each round and name, which are broadcast together.

    NumPy's generators give their numbers only in sequence. These come from a hash instead, so a
    rank draws just those of its own links. Published results rely on them: never change it.
    """
    key = generator(seed, purpose).bit_generator.random_raw(1)
    return _as_shares(_scrambled(_scrambled(key + names.astype(np.uint64)) ^ _scrambled(rounds)))


def _as_shares(bits: np.ndarray) -> Floats:
    """Return numbers in [0, 1), from the 53 leading bits of each 64, as NumPy makes them."""
    return (bits >> np.uint64(11)).astype(np.float64) / 2**53


def _scrambled(numbers: np.ndarray) -> np.ndarray:
    """Return the output of the SplitMix64 generator (Steele, Lea and Flood) at these positions."""
    bits = numbers.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ bits >> np.uint64(shift)) * np.uint64(factor)
    return bits ^ bits >> np.uint64(31)
