"""The world as an MPI communicator. Importing this module starts MPI.

Every operation is non-blocking underneath and ends in `Watch.wait`, so none can hang.
"""

from __future__ import annotations

import contextlib
import pickle
import socket
import threading
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from time import perf_counter
from typing import Any, cast

import numpy as np
from mpi4py import MPI

from mpi_dopbc.arrays import Floats, Ints
from mpi_dopbc.errors import INTERRUPTED, InputError, RunError, explain
from mpi_dopbc.transport.threads import usable_cores
from mpi_dopbc.transport.watch import Watch
from mpi_dopbc.transport.world import Buffers, Channel, T, World

_NEIGHBOURS = 1  # the tag of their messages
_PIECE = 2**30  # objects go in pieces of this many bytes, since MPI 3 counts in 32 bits
_BATCH = 2**24  # the bytes that `collect` holds at a time, unless one item is larger
_BUSY = -1


class MpiChannel(Channel):
    def __init__(self, comm: MPI.Intracomm, watch: Watch, send: Buffers, receive: Buffers) -> None:
        super().__init__()
        self._comm, self._wait, self._send, self._receive = comm, watch.wait, send, receive
        self._receives = {
            peer: comm.Recv_init(receive[peer], peer, _NEIGHBOURS) for peer in receive
        }
        sends = [comm.Send_init(send[peer], peer, _NEIGHBOURS) for peer in send]
        self._requests = [*self._receives.values(), *sends]
        self._peers = [*receive, *send]
        self._swaps = 0
        self._part_bytes: Counter[int] = Counter()

    def swap(self) -> None:
        began = perf_counter()
        MPI.Prequest.Startall(self._requests)
        posted = perf_counter()
        self._wait(self._requests, self._peers)
        self.waiting += perf_counter() - posted
        self.posting += posted - began
        self._swaps += 1

    def swap_parts(self, sizes: Mapping[int, int]) -> dict[int, int]:
        began = perf_counter()
        receives = [self._receives[peer] for peer in sizes]
        MPI.Prequest.Startall(receives)
        sends = [
            self._comm.Isend(
                self._send[peer][: size // self._send[peer].itemsize], peer, _NEIGHBOURS
            )
            for peer, size in sizes.items()
        ]
        statuses = [MPI.Status() for _ in sizes]
        posted = perf_counter()
        self._wait(receives, list(sizes), statuses)
        self._wait(sends, list(sizes))
        self.waiting += perf_counter() - posted
        self.posting += posted - began
        self._part_bytes.update(sizes)
        return {peer: s.Get_count(MPI.BYTE) for peer, s in zip(sizes, statuses, strict=True)}

    def bytes_sent(self) -> Counter[int]:
        whole = Counter({peer: self._swaps * self._send[peer].nbytes for peer in self._send})
        return whole + self._part_bytes

    def close(self) -> None:
        for request in self._requests:
            request.Free()


class MpiWorld(World):
    def __init__(self, comm: MPI.Intracomm) -> None:
        super().__init__()
        self.rank, self.size = comm.Get_rank(), comm.Get_size()
        self.library = library()
        self._comm = comm.Dup()  # so that no message meets one of the caller's
        self._watch = Watch(self._comm, self)
        self._agreed: BaseException | None = None  # an error that every rank raises

        places = list(self.collect((socket.gethostname(), usable_cores())))
        self.hosts, crowding = self._share(_survey(places))
        self.crowding = max(crowding.values())
        self._watch.yielding = crowding[self.hosts[self.rank]] > 1

    def channel(self, send: Buffers, receive: Buffers) -> Channel:
        for peer, buffer in send.items():
            self._check_count(buffer.size, f"the message from rank {self.rank} to rank {peer}")
        return MpiChannel(self._comm, self._watch, send, receive)

    def barrier(self) -> None:
        self._watch.wait([self._comm.Ibarrier()])

    def broadcast(self, buffer: Any) -> None:
        for first in range(0, len(buffer), _PIECE):
            self._watch.wait([self._comm.Ibcast(buffer[first : first + _PIECE])], [0])

    def gather(self, part: Any, sizes: Ints) -> Any:
        if self.rank:
            self._watch.wait([self._comm.Igatherv(part, None)], [0])
            return part[:0]
        whole = np.empty(sizes.sum(), part.dtype)
        self._check_count(whole.size, "the gather on rank 0")
        self._watch.wait([self._comm.Igatherv(part, (whole, sizes.tolist()))])
        return whole

    def add_up(self, part: Floats) -> Floats:
        total = np.empty_like(part)
        self._watch.wait([self._comm.Ireduce(part, None if self.rank else total)])
        return total

    def on_root(self, work: Callable[[], T]) -> T:
        outcome: tuple[T | None, Exception | None] = None, None
        if self.rank == 0:
            with self._heartbeat():
                try:
                    outcome = work(), None
                except (InputError, RunError) as error:
                    outcome = None, error
        result, self._agreed = self._share(outcome)
        if self._agreed is not None:
            raise self._agreed
        return cast(T, result)

    def collect(self, item: T) -> Iterator[T]:
        payload = _pack(item)
        sizes = np.empty(self.size, np.int64)
        self._watch.wait([self._comm.Iallgather(np.array([payload.size], np.int64), sizes)])
        batches = (np.cumsum(sizes) - sizes) // _BATCH
        for batch in np.unique(batches):
            members = np.flatnonzero(batches == batch)
            pieces = []
            for first in range(0, sizes[members].max(), _PIECE):
                counts = np.where(batches == batch, np.clip(sizes - first, 0, _PIECE), 0)
                whole = self.gather(payload[first : first + counts[self.rank]], counts)
                pieces.append(np.split(whole, np.cumsum(counts[members])[:-1]))
            if self.rank == 0:
                yield from (pickle.loads(b"".join(parts)) for parts in zip(*pieces, strict=True))

    def deal(self, make: Callable[[int], T]) -> T:
        for rank in range(1, self.size):
            payload, size = np.empty(0, np.uint8), np.zeros(1, np.int64)
            if self.rank == 0:
                payload = _pack(make(rank))
                size[0] = payload.size
            self.broadcast(size)
            if self.rank == rank:
                mine = np.empty(size[0], np.uint8)
            for first in range(0, size[0], _PIECE):
                counts = [0] * self.size
                counts[rank] = min(_PIECE, size[0] - first)
                source = None if self.rank else (payload[first:], counts)
                target = mine[first : first + _PIECE] if self.rank == rank else payload[:0]
                self._watch.wait([self._comm.Iscatterv(source, target)], [0])
        return pickle.loads(mine.data) if self.rank else make(0)

    @contextlib.contextmanager
    def guard(self) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            if error is self._agreed:
                raise
            if isinstance(error, KeyboardInterrupt):
                self._watch.end("interrupted", INTERRUPTED)
            known = isinstance(error, InputError | RunError)
            self._watch.end(explain(error) if known else f"rank {self.rank}: {explain(error)}")

    def close(self) -> None:
        self._comm.Free()

    def _share(self, item: T) -> T:
        """Return the root's item on every rank, however many heartbeats come first."""
        payload = _pack(item if self.rank == 0 else None)
        size = np.array([payload.size], np.int64)
        self.broadcast(size)
        while size[0] == _BUSY:
            self.broadcast(size)
        if self.rank:
            payload = np.empty(size[0], np.uint8)
        self.broadcast(payload)
        return pickle.loads(payload) if self.rank else item

    @contextlib.contextmanager
    def _heartbeat(self) -> Iterator[None]:
        """Tell the ranks that wait in `_share`, from a second thread, that the root is at work."""
        done = threading.Event()

        def beat() -> None:
            while not done.wait(min(self.stall_seconds / 4, 5.0)):
                self.broadcast(np.array([_BUSY], np.int64))

        thread = threading.Thread(target=beat, daemon=True)
        thread.start()
        try:
            yield
        finally:
            done.set()
            thread.join()

    @staticmethod
    def _check_count(count: int, what: str) -> None:
        if count >= 2**31 and MPI.Get_version() < (4, 0):
            raise RunError(f"{what} has {count} items, and this MPI library counts to 2^31 - 1")


def library() -> str:
    name, version = MPI.get_vendor()
    return f"{name} {'.'.join(map(str, version))}"


def _pack(item: object) -> Any:
    return np.frombuffer(bytearray(pickle.dumps(item, pickle.HIGHEST_PROTOCOL)), np.uint8)


def _survey(places: list[tuple[str, set[int]]]) -> tuple[list[str], dict[str, float]]:
    """Return each rank's host, and each host's ranks to a core."""
    hosts = [host for host, _ in places]
    cores: dict[str, set[int]] = {}
    for host, usable in places:
        cores.setdefault(host, set()).update(usable)
    return hosts, {host: ranks / len(cores[host]) for host, ranks in Counter(hosts).items()}
