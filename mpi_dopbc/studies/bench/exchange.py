"""Time the neighbour exchange alone, in the manner of the OSU benchmarks."""

from __future__ import annotations

import contextlib
import math
from time import perf_counter

import numpy as np

from mpi_dopbc.comm.conditions import Conditions
from mpi_dopbc.comm.exchange.base import Venue
from mpi_dopbc.comm.exchange.opening import open_exchange
from mpi_dopbc.comm.links import Links, Neighbourhood
from mpi_dopbc.comm.messages import Rows
from mpi_dopbc.comm.transport.world import World

_WARM_UP = 10  # exchanges
_BATCHES = 9


def time_exchange(world: World, links: Links, width: int, seconds: float) -> float:
    """Return the seconds of one exchange of `width` numbers an agent, timed for about `seconds`.

    The channel is the one that DOPBC's averaging opens. A batch of exchanges takes as long as its
    slowest rank, and the median batch counts, so that a burst of noise does not.
    """
    venue = Venue(world, Neighbourhood(links, world.rank), Conditions(), horizon=1)
    channel = open_exchange(venue, Rows(width)).channel

    def batch(count: int) -> float:
        world.barrier()
        began = perf_counter()
        for _ in range(count):
            channel.swap()
        return _slowest(world, perf_counter() - began) / count

    with contextlib.closing(channel):
        quickest = min(batch(_WARM_UP) for _ in range(3))
        count = max(_WARM_UP, math.ceil(seconds / _BATCHES / quickest))
        return float(np.median([batch(count) for _ in range(_BATCHES)]))


def _slowest(world: World, seconds: float) -> float:
    most = world.gather(np.array([seconds]), [1] * world.size).max(initial=0)
    shared = np.array([most])
    world.broadcast(shared)
    return float(shared[0])
