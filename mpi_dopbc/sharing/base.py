"""What every way of sharing offers to an algorithm and to the measurements."""

from __future__ import annotations

import numpy as np

from mpi_dopbc.arrays import Flags, Floats, Ints, Rows, State
from mpi_dopbc.sharing.links import Neighbourhood
from mpi_dopbc.transport.world import Channel


class Sharing:
    """Holds a row for each agent of the rank. This base class shares nothing."""

    def __init__(self, hood: Neighbourhood, rows: Floats) -> None:
        self.hood, self.rows = hood, rows
        self.channel = Channel()
        self.message_bytes: Ints = np.zeros(len(hood.leaving), np.intp)  # by out-port
        self._up: Flags = np.ones(len(hood.leaving), bool)
        self._spoke = self._up
        self._missed: Ints = np.zeros(len(hood.leaving), np.intp)

    def mix(self, t: int) -> None:
        """Exchange with the neighbours, and update `rows` in place with what they sent."""

    def state(self) -> State:
        return {"rows": Rows(self.hood.agents, self.rows)}

    def messages(self, rounds: int) -> Ints:
        """Return the messages sent on each out-port in the `rounds` since this was made."""
        return (rounds - self._missed) * (self.message_bytes > 0)

    def last_bytes(self) -> Ints:
        """Return the bytes of the last round by out-port, or -1 where no one waited for any."""
        return np.where(self._up & (self.message_bytes > 0), self.message_bytes * self._spoke, -1)

    def _decide(self, t: int, wanted: Flags | None = None) -> tuple[Flags, Flags]:
        """Return the out-ports that send in round t, and the in-ports whose links are up."""
        in_up = self._up
        if self.hood.links.failure:
            up = self.hood.links.up(t)
            self._up, in_up = up[self.hood.leaving // 2], up[self.hood.entering // 2]
        self._spoke = self._up if wanted is None else self._up & wanted
        self._missed += ~self._spoke
        return self._spoke, in_up
