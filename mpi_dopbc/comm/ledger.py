"""The count of what a rank's agents sent, and of what became of the messages sent to them."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mpi_dopbc.arrays import Flags, Ints, milestones
from mpi_dopbc.comm.links import Neighbourhood
from mpi_dopbc.comm.schedule import LOST, UNSENT

# In place of the size of a message.
SILENT = -1  # the sender held it back, and the receiver had to wait to learn that
UNUSED = -2  # the method never sends on this link

SENDER_COUNTS = ("messages", "bytes", "rounds_up")
RECEIVER_COUNTS = ("delivered", "lost", "total_age", "max_age")  # an age is in rounds

_PENDING_ENTRIES, _PENDING_ROUNDS = 2**16, 1024  # rounds are added up in batches, for speed


class Traffic(NamedTuple):
    """The traffic of one round."""

    working: Flags  # by out-port, as in the schedule's `Round`
    is_open: Flags
    sizes: Ints | Sequence[int]  # by out-port, in bytes
    came: Flags | Sequence[bool]  # by in-port, whether the sender had a message for an open link
    outcomes: Ints  # by in-port

    def awaited_bytes(self) -> Ints:
        """Return by out-port the bytes that the receiver waited for, or -1 if it did not wait."""
        sizes = np.asarray(self.sizes)
        return np.where(self.is_open & (sizes != UNUSED), np.maximum(sizes, 0), -1)


class Ledger:
    """This launch's counts. A message's outcome is counted in the round in which it is sent."""

    def __init__(self, neighbourhood: Neighbourhood, horizon: int) -> None:
        out_ports, in_ports = len(neighbourhood.leaving), len(neighbourhood.entering)
        self._counts = {name: np.zeros(out_ports, np.intp) for name in SENDER_COUNTS}
        self._counts |= {name: np.zeros(in_ports, np.intp) for name in RECEIVER_COUNTS}
        self._batch = min(_PENDING_ROUNDS, 1 + _PENDING_ENTRIES // (1 + out_ports + in_ports))
        self._pending: list[Traffic] = []
        self._round, self._milestones = 0, milestones(horizon)
        self._counts["bytes_by_milestone"] = np.zeros(len(self._milestones), np.intp)

    def note(self, t: int, entry: Traffic) -> None:
        """Count round t. The entry's arrays must not change afterwards."""
        if len(self._pending) >= self._batch:
            self._add_up()
        self._pending.append(entry)
        self._round = t

    @property
    def latest(self) -> Traffic:
        return self._pending[-1]

    def counts(self) -> dict[str, Ints]:
        """Return the `SENDER_COUNTS` by out-port, and the `RECEIVER_COUNTS` by in-port.

        `bytes_by_milestone` has the bytes sent up to each of the `milestones`, since the last.
        """
        self._add_up()
        return self._counts

    def _add_up(self) -> None:
        if not self._pending:
            return
        # On an ideal network every round is the same entry, so runs of one entry are weighed.
        runs = [list(run) for _, run in itertools.groupby(self._pending, id)]
        self._pending = []
        rounds = np.array(list(map(len, runs)))
        working, is_open, sizes, came, outcomes = (
            np.array(field, np.intp) for field in zip(*(run[0] for run in runs), strict=True)
        )
        sent, outcomes = is_open * (sizes >= 0), np.where(came, outcomes, UNSENT)
        ages, counts = np.maximum(outcomes, 0), self._counts
        counts["messages"] += rounds @ sent
        counts["bytes"] += rounds @ (sent * sizes)
        stretches = np.searchsorted(self._milestones, np.arange(-rounds.sum(), 0) + self._round + 1)
        np.add.at(
            counts["bytes_by_milestone"], stretches, (sent * sizes).sum(axis=1).repeat(rounds)
        )
        counts["rounds_up"] += rounds @ working
        counts["delivered"] += rounds @ (outcomes >= 0)
        counts["lost"] += rounds @ (outcomes == LOST)
        counts["total_age"] += rounds @ ages
        np.maximum(counts["max_age"], ages.max(axis=0), out=counts["max_age"])
