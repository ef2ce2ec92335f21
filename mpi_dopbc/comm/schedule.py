"""Which links work, who is awake, and what becomes of each message, round by round.

Every answer is a function of the seed, the round, and the link or the agent. So it does not depend
on the ranks or the window, both ends of a link find it alike, and no checkpoint need hold it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mpi_dopbc.arrays import Flags, Ints
from mpi_dopbc.comm.conditions import Conditions
from mpi_dopbc.comm.links import Neighbourhood

# The delivery outcome of a message is its delay in rounds, or one of these.
LOST = -1  # on the link, or because its receiver sleeps when it comes
OVERDUE = -2  # it would come after the last round
UNSENT = -3  # its link was down, or its sender asleep or silent

_SPAN_ENTRIES, _LONGEST_SPAN = 2**16, 1024  # rounds are worked out in spans, for speed


class NetworkState(NamedTuple):
    """One round as a rank sees it. A link is open if it works and its sender is awake."""

    asleep: Flags | None  # by row; None if all are awake
    working: Flags  # by out-port
    out_open: Flags
    in_open: Flags
    outcomes: Ints  # by in-port, of a message sent in this round


class Schedule:
    """The state of one rank's links and agents in each round, as the faults decide it."""

    def __init__(self, conditions: Conditions, neighbourhood: Neighbourhood, horizon: int) -> None:
        self._conditions, self._neighbourhood, self._horizon = conditions, neighbourhood, horizon
        ports = len(neighbourhood.leaving) + len(neighbourhood.entering)
        self._length = min(_LONGEST_SPAN, 1 + _SPAN_ENTRIES // (1 + ports))
        self._first, self._span = 0, list[NetworkState]()
        self.size_matters = any(fault.grows_with_size for fault in conditions.faults)
        self._every_round = self._work_out(np.array([1]))[0] if conditions.ideal else None

    def at(self, t: int) -> NetworkState:
        """Return round t. If `size_matters`, its outcomes are those of empty messages."""
        if self._every_round:
            return self._every_round
        if not 0 <= t - self._first < len(self._span):
            self._first, self._span = t, self._work_out(t + np.arange(self._length))
        return self._span[t - self._first]

    def outcomes(self, t: int, message_bytes: Ints) -> Ints:
        """Return the outcomes of messages of these sizes by in-port, where `size_matters`."""
        return self._outcomes(np.array([[t]]), self.at(t).in_open[None], message_bytes)[0]

    def _work_out(self, rounds: Ints) -> list[NetworkState]:
        near, conditions, rounds = self._neighbourhood, self._conditions, rounds[:, None]
        links = np.r_[near.leaving, near.entering]
        up = ~conditions.down(rounds, links)
        is_open = up & ~conditions.asleep(rounds, near.links.senders[links])
        working = up[:, : len(near.leaving)]
        out_open, in_open = np.hsplit(is_open, [len(near.leaving)])
        sleepers = conditions.asleep(rounds, near.agents)
        asleep = [
            row if some else None for row, some in zip(sleepers, sleepers.sum(axis=1), strict=True)
        ]
        outcomes = self._outcomes(rounds, in_open, 0)
        return list(map(NetworkState, asleep, working, out_open, in_open, outcomes))

    def _outcomes(self, sent: Ints, is_open: Flags, message_bytes: Ints | int) -> Ints:
        """Return a row for each round in the column `sent`."""
        conditions, near = self._conditions, self._neighbourhood
        outcomes = conditions.delay(sent, near.entering, message_bytes)
        arrivals = sent + outcomes
        outcomes[conditions.asleep(arrivals, near.links.receivers[near.entering])] = LOST
        outcomes[arrivals > self._horizon] = OVERDUE
        outcomes[conditions.lost(sent, near.entering)] = LOST
        outcomes[~is_open] = UNSENT
        return outcomes
