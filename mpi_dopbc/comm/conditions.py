"""What the network does to messages. The default is the paper's ideal network."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mpi_dopbc.arrays import Floats, Ints
from mpi_dopbc.comm.links import Links
from mpi_dopbc.network.periodic import PeriodicGraph

_LONGEST_DELAY = 2.0**53  # rounds; no horizon is longer


class Outage(NamedTuple):
    """From round `first` to round `last`, these agents sleep and these links are down."""

    place: str  # as the user named it
    first: int
    last: int
    agents: tuple[int, ...] = ()
    links: tuple[int, ...] = ()


@dataclass(frozen=True, eq=False)
class Transit:
    """Delays that follow from each link's latency and bandwidth."""

    latency: Floats  # seconds, by link
    seconds_a_byte: Floats  # by link; 0 where the bandwidth has no limit
    round_seconds: float

    def delays(self, links: Ints, message_bytes: Ints | int) -> Ints:
        """Return the whole rounds that pass while a message of this size crosses each link."""
        seconds = self.latency[links] + message_bytes * self.seconds_a_byte[links]
        rounds = seconds / self.round_seconds + 1e-9  # or 0.3 / 0.1 would round down to 2
        return np.minimum(rounds, _LONGEST_DELAY).astype(np.intp)


@dataclass(frozen=True, eq=False)
class Conditions:
    """A link that is down carries nothing, and both its ends know. A lost message was sent."""

    seed: int = 0
    failure: float = 0.0  # the chance that a link is down in a round
    periodic: PeriodicGraph | None = None  # of a changing graph
    outages: tuple[Outage, ...] = ()
    asleep: float = 0.0  # the chance that an agent misses a round
    loss: Floats | None = None  # by link, the chance that a message is lost
    delay: tuple[int, int] = (0, 0)  # the least and the most rounds, drawn uniformly
    transit: Transit | None = None  # in place of `delay`

    @property
    def late(self) -> bool:
        return self.delay[1] > 0 or self.transit is not None

    @property
    def lossy(self) -> bool:
        return self.loss is not None

    @property
    def sleepy(self) -> bool:
        return self.asleep > 0 or any(outage.agents for outage in self.outages)

    @property
    def changing(self) -> bool:
        """Whether links come and go by a calendar or an outage, rather than at random."""
        return self.periodic is not None or any(outage.links for outage in self.outages)

    @property
    def always_open(self) -> bool:
        """Whether every agent may send on every one of its links in every round."""
        return not (self.failure or self.changing or self.sleepy)

    @property
    def reliable(self) -> bool:
        """Whether every message can be sent and arrives, though perhaps late."""
        return self.always_open and not self.lossy

    @property
    def ideal(self) -> bool:
        return self.reliable and not self.late

    def two_way(self, links: Links) -> bool:
        """Whether, in every round, two neighbours either hear each other at once or not at all."""
        return not (links.directed or self.late or self.lossy or self.sleepy)

    def delay_range(self, links: Ints, message_bytes: Ints | int) -> tuple[Ints, Ints]:
        """Return the least and the most rounds by which such a message is late on each link."""
        if self.transit:
            return (delays := self.transit.delays(links, message_bytes)), delays
        return np.full(len(links), self.delay[0]), np.full(len(links), self.delay[1])
