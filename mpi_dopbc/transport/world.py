"""What the rest of the package may ask of the ranks, and the answer when there is only one."""

from __future__ import annotations

import contextlib
import socket
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar

from numpy.typing import NDArray

from mpi_dopbc.arrays import Floats, Ints
from mpi_dopbc.settings import STALL_SECONDS

T = TypeVar("T")
Buffers = Mapping[int, NDArray[Any]]  # by peer rank


class Channel:
    """Point-to-point messages between fixed buffers: one each way for each peer rank."""

    def __init__(self) -> None:
        self.posting = 0.0  # seconds spent starting sends and receives
        self.waiting = 0.0  # seconds spent waiting for them to end

    def swap(self) -> None:
        """Send and receive every buffer whole."""

    def swap_parts(self, sizes: Mapping[int, int]) -> dict[int, int]:
        """Swap with these peers alone, sending so many bytes; return the bytes that each sent."""
        return {}

    def bytes_sent(self) -> Counter[int]:
        """Return the bytes sent so far to each peer."""
        return Counter()

    def close(self) -> None:
        """Free the requests."""


class World:
    """A world of one process, which needs no MPI. `MpiWorld` overrides every operation.

    All methods are collective, and "root" is rank 0.
    """

    rank = 0
    size = 1
    library = "none: one process"

    def __init__(self) -> None:
        self.stall_seconds = STALL_SECONDS
        self.round: int | None = None  # None outside the rounds
        self.hosts = [socket.gethostname()]  # by rank
        self.crowding = 1.0  # the most ranks to a core on any host

    def channel(self, send: Buffers, receive: Buffers) -> Channel:
        """Open a channel to the peers that are the keys of both mappings."""
        return Channel()

    def barrier(self) -> None:
        """Return once every rank has come here."""

    def broadcast(self, buffer: Floats) -> None:
        """Fill `buffer` with the root's."""

    def gather(self, part: Floats, sizes: Ints) -> Floats:
        """Return on the root the ranks' parts, of these sizes, one after another."""
        return part

    def add_up(self, part: Floats) -> Floats:
        """Return on the root the sum of the ranks' parts."""
        return part

    def on_root(self, work: Callable[[], T]) -> T:
        """Do `work` on the root, and give every rank its result, or its InputError or RunError.

        The other ranks sleep meanwhile, and however long it takes it is no stall.
        """
        return work()

    def collect(self, item: T) -> Iterator[T]:
        """Yield on the root each rank's item, holding few at a time. Every rank must exhaust it."""
        yield item

    def deal(self, make: Callable[[int], T]) -> T:
        """Give each rank `make(rank)`, made on the root one at a time."""
        return make(0)

    @contextlib.contextmanager
    def guard(self) -> Iterator[None]:
        """End the whole job, with one message, if an exception leaves some ranks but not all."""
        yield

    def close(self) -> None:
        """Free the communicator."""
