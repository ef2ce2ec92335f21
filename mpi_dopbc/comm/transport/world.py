"""The operations on ranks that the other packages use, and what each does in a single process."""

from __future__ import annotations

import contextlib
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

from numpy.typing import NDArray

from mpi_dopbc.arrays import Floats
from mpi_dopbc.comm.transport.machine import Sharing, cpu_model, describe, own_place
from mpi_dopbc.settings import STALL_SECONDS

T = TypeVar("T")
Buffers = Mapping[int, NDArray[Any]]  # by peer rank
Tagged = tuple[int, Any]  # an MPI tag from 0 to 255, and bytes or an array of them
Records = NDArray[Any]


class Channel:
    """Point-to-point messages between ranks: at most one each way for each peer in a step.

    A step is one exchange of one round. Either every step is a `swap`, or each is a `post` and then
    a `take`.
    """

    def __init__(self) -> None:
        self.began = 0.0  # when the last swap began, by `time.perf_counter`
        self.posting = 0.0  # seconds spent starting sends and receives
        self.waiting = 0.0  # seconds spent waiting for them to end

    def swap(self, step: int = 0) -> None:
        """Send and receive each of the fixed buffers that the channel was opened with."""

    def post(self, step: int, messages: Mapping[int, Tagged]) -> None:
        """Begin to send a message of any length to each of these peers, and do not wait."""

    def take(
        self, step: int, wanted: Mapping[int, Sequence[int]], sends_up_to: int
    ) -> list[tuple[int, int, Tagged]]:
        """Wait for some messages, and return each with its peer and the step that it is of.

        Args:
            wanted: By peer, the steps of its next messages.
            sends_up_to: The last step whose own sends must have ended too.
        """
        return []

    def bytes_sent(self) -> Counter[int]:
        """Return the bytes sent so far to each peer."""
        return Counter()

    def close(self) -> None:
        """Free the requests."""


class World:
    """A world of one process, which needs no MPI. `MpiWorld` overrides what needs it.

    All methods are collective, and "root" is rank 0.
    """

    rank = 0
    size = 1
    library = "none: one process"

    def __init__(self) -> None:
        self.stall_seconds = STALL_SECONDS
        self.round: int | None = None  # None outside the rounds
        self._place = own_place()
        self._take(Sharing.of([self._place]))

    def _take(self, sharing: Sharing) -> None:
        """Note what the ranks share. `Sharing` says what each of these is."""
        self.sharing, self.quota = sharing, sharing.quota
        self.hosts, self.machines = sharing.hosts, sharing.machines
        self.crowding = sharing.crowding if self.size > 1 else max(1.0, sharing.crowding)

    def describe(self) -> dict[str, Any]:
        """Return on every rank the date, the job, the MPI library, the nodes and the bindings."""
        found = list(self.collect([(self._place, cpu_model())]))
        places, cpus = [place for place, _ in found], [cpu for _, cpu in found]
        return self.on_root(lambda: describe(places, cpus, self.library))

    def channel(self, send: Buffers, receive: Buffers) -> Channel:
        """Open a channel whose `swap` sends and receives these buffers, by peer rank."""
        return Channel()

    def bare_ping_pong(self, peer: int, out: Floats, back: Floats) -> Callable[[int], None]:
        """Return what makes so many round trips in mpi4py alone. Only the two ranks call this."""
        raise ValueError("one process has no peer")

    def barrier(self) -> None:
        """Return once every rank has come here."""

    def broadcast(self, buffer: Floats) -> None:
        """Fill `buffer` with the root's."""

    def gather(self, part: Floats, sizes: list[int]) -> Floats:
        """Return on the root the ranks' parts, of these sizes, one after another."""
        return part

    def merge(self, part: Records, add_to: Callable[[Records, Records], None]) -> Records:
        """Return on the root the ranks' arrays as one. `add_to(a, b)` merges a into b."""
        return part

    def on_root(self, work: Callable[[], T]) -> T:
        """Do `work` on the root, and give every rank its result, or its InputError or RunError.

        The other ranks sleep meanwhile, and however long it takes it is no stall.
        """
        return work()

    def collect(self, items: Iterable[T]) -> Iterator[T]:
        """Yield on the root each rank's first item, then each rank's second, and so on.

        Only a few are held at a time. Every rank must exhaust the result.
        """
        yield from items

    def scatter(self, items: Iterable[T]) -> T:
        """Give each rank its own of the root's items, of which only a few are held at a time."""
        return next(iter(items))

    @contextlib.contextmanager
    def first(self, ranks: int) -> Iterator[World | None]:
        """Yield a world of the first so many ranks on those, and None on the others.

        The others then sleep until the first have left the block, however long that takes.
        """
        yield self

    @contextlib.contextmanager
    def guard(self) -> Iterator[None]:
        """End the whole job, with one message, if an exception leaves some ranks but not all."""
        yield

    def close(self) -> None:
        """Free the communicator."""
