"""The world as an MPI communicator. Importing this module starts MPI.

Every operation is non-blocking underneath and ends in `Watch.wait`, so none can hang.
"""

from __future__ import annotations

import contextlib
import itertools
import math
import pickle
import threading
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from time import perf_counter
from typing import Any, cast

import numpy as np
from mpi4py import MPI

from mpi_dopbc.arrays import Bytes, Floats, Ints
from mpi_dopbc.comm.transport.bare import ping_pong
from mpi_dopbc.comm.transport.machine import Sharing
from mpi_dopbc.comm.transport.watch import Watch
from mpi_dopbc.comm.transport.world import Buffers, Channel, Records, T, Tagged, World
from mpi_dopbc.errors import INTERRUPTED, InputError, RunError, explain

_FIXED = 0  # the tag of the messages between fixed buffers
_PIECE = 2**30  # objects go in pieces of this many bytes, since MPI 3 counts in 32 bits
_BATCH = 2**24  # the bytes that `collect` and `scatter` hold at a time, unless one item is larger
_BUSY = -1  # the heartbeat: rank 0 sends it in place of a size while it is still at work
_SILENT = -2  # sent once in place of the heartbeat, where MPI allows rank 0 no second thread
_BRANCHES = 16  # of the tree in `merge`
_ROOT = (0,)
_NOTHING = np.empty(0, np.uint8)
_start_all = MPI.Prequest.Startall


class MpiWorld(World):
    def __init__(self, comm: MPI.Intracomm) -> None:
        super().__init__()
        self.rank, self.size = comm.Get_rank(), comm.Get_size()
        self.library = library()
        self._comm = comm.Dup()  # so that our messages never match a caller's receive
        self._between_neighbours = comm.Dup()  # on which any tag is free to use
        self._watch = Watch(self._comm, self)
        self._agreed: BaseException | None = None  # an error that every rank raises
        self._groups = _tree_groups(self._comm)

        places = list(self.collect([self._place]))
        self._take(self._share(Sharing.of(places) if self.rank == 0 else self.sharing))
        self._watch.yielding = self.rank in self.sharing.crowded

    def channel(self, send: Buffers, receive: Buffers) -> Channel:
        for peer, buffer in send.items():
            _check_count(buffer.size, f"the message from rank {self.rank} to rank {peer}")
        return MpiChannel(self._between_neighbours, self._watch, send, receive)

    def bare_ping_pong(self, peer: int, out: Floats, back: Floats) -> Callable[[int], None]:
        return ping_pong(self._between_neighbours, self._watch, peer, out, back)

    def barrier(self) -> None:
        self._watch.wait([self._comm.Ibarrier()])

    def broadcast(self, buffer: Any) -> None:
        if len(buffer) <= _PIECE:
            self._watch.wait([self._comm.Ibcast(buffer)], _ROOT)
            return
        for first in range(0, len(buffer), _PIECE):
            self.broadcast(buffer[first : first + _PIECE])

    def gather(self, part: Any, sizes: list[int]) -> Any:
        if self.rank:
            self._watch.wait([self._comm.Igatherv(part, None)], _ROOT)
            return part[:0]
        whole = np.empty(sum(sizes), part.dtype)
        _check_count(whole.size, "the gather on rank 0")
        self._watch.wait([self._comm.Igatherv(part, (whole, sizes))])
        return whole

    def merge(self, part: Records, add_to: Callable[[Records, Records], None]) -> Records:
        """Merge up a tree that depends on the number of ranks alone, so that a run repeats exactly.

        The rounding errors depend on which parts are merged first. A reduction would leave that to
        the library, even with `commute=False`, which fixes only the order of the operands.
        """
        for group in self._groups:
            leads = group.Get_rank() == 0
            parts = np.empty((group.Get_size() if leads else 0, len(part)), part.dtype)
            target = parts.view(np.uint8) if leads else None
            self._watch.wait([group.Igather(part.view(np.uint8), target)])
            if leads:
                part = parts[0].copy()
                for other in parts[1:]:
                    add_to(other, part)
        return part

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

    def collect(self, items: Iterable[T]) -> Iterator[T]:
        sizes = np.empty(self.size, np.int64)
        for payload in itertools.chain(map(_pack, items), itertools.repeat(_NOTHING)):
            self._watch.wait([self._comm.Iallgather(np.array([payload.size], np.int64), sizes)])
            if not sizes.any():
                return
            batches = (np.cumsum(sizes) - sizes) // _BATCH
            for batch in np.unique(batches[sizes > 0]):
                yield from self._collect_batch(payload, np.where(batches == batch, sizes, 0))

    def scatter(self, items: Iterable[T]) -> T:
        payloads, served = map(_pack, items), 0
        while served < self.size:
            batch: list[Bytes] = []
            sizes, held = np.zeros(self.size, np.int64), 0
            while self.rank == 0 and served + len(batch) < self.size and held < _BATCH:
                batch.append(next(payloads))
                sizes[served + len(batch) - 1], held = batch[-1].size, held + batch[-1].size
            self.broadcast(sizes)
            served += int(np.count_nonzero(sizes))
            own = np.empty(sizes[self.rank], np.uint8)
            for first, counts in _pieces(sizes):
                parts = [payload[first : first + _PIECE] for payload in batch]
                source = (np.concatenate(parts), counts) if batch else None
                self._watch.wait([self._comm.Iscatterv(source, own[first : first + _PIECE])], _ROOT)
            if own.size:
                item = pickle.loads(own.data)
        return item

    def _collect_batch(self, payload: Bytes, sizes: Ints) -> Iterator[Any]:
        members, pieces = np.flatnonzero(sizes), []
        for first, counts in _pieces(sizes):
            whole = self.gather(payload[first : first + counts[self.rank]], counts)
            pieces.append(np.split(whole, np.cumsum(counts)[members[:-1]]))
        if self.rank == 0:
            yield from (pickle.loads(b"".join(parts)) for parts in zip(*pieces, strict=True))

    @contextlib.contextmanager
    def first(self, ranks: int) -> Iterator[World | None]:
        self.barrier()  # `Split` blocks outside the watch, so all ranks must be here first
        part, world = self._comm.Split(int(self.rank >= ranks)), None
        if self.rank < ranks:
            world = MpiWorld(cast(MPI.Intracomm, part)) if ranks > 1 else World()
        yield world
        if world:
            world.close()
        part.Free()
        limit, self.stall_seconds = self.stall_seconds, math.inf
        self.barrier()
        self.stall_seconds = limit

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
        for group in self._groups:
            if group is not self._comm:
                group.Free()
        self._between_neighbours.Free()
        self._comm.Free()

    def _share(self, item: T) -> T:
        """Return the root's item on every rank, however many heartbeats come first."""
        payload = _pack(item if self.rank == 0 else None)
        size = np.array([payload.size], np.int64)
        self.broadcast(size)
        limit = self.stall_seconds
        while size[0] in (_BUSY, _SILENT):
            if size[0] == _SILENT:
                self.stall_seconds = math.inf
            self.broadcast(size)
        self.stall_seconds = limit
        if self.rank:
            payload = np.empty(size[0], np.uint8)
        self.broadcast(payload)
        return pickle.loads(payload) if self.rank else item

    @contextlib.contextmanager
    def _heartbeat(self) -> Iterator[None]:
        """Tell the ranks that wait in `_share`, from a second thread, that the root is at work.

        If MPI was started without support for that thread, tell them to wait without a limit.
        """
        if MPI.Query_thread() < MPI.THREAD_SERIALIZED:
            self.broadcast(np.array([_SILENT], np.int64))
            yield
            return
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


class MpiChannel(Channel):
    def __init__(self, comm: MPI.Intracomm, watch: Watch, send: Buffers, receive: Buffers) -> None:
        super().__init__()
        self._comm, self._until, self._send = comm, watch.until, send
        self._requests = [comm.Recv_init(receive[peer], peer, _FIXED) for peer in receive]
        self._requests += [comm.Send_init(send[peer], peer, _FIXED) for peer in send]
        self._peers, self._status = [*receive, *send], MPI.Status()
        self._are_done = partial(MPI.Request.Testall, self._requests)
        self._swaps = 0
        self._other_bytes: Counter[int] = Counter()
        self._sending: deque[tuple[int, int, MPI.Request]] = deque()  # with its step and its peer
        self._receiving: list[tuple[int, Tagged, MPI.Request]] = []  # with its peer
        self._arrived: defaultdict[int, deque[Tagged]] = defaultdict(deque)  # by peer

    def swap(self, step: int = 0) -> None:
        self.began = began = perf_counter()
        _start_all(self._requests)
        posted = perf_counter()
        self._until(self._are_done, self._peers, self._requests)
        self.waiting += perf_counter() - posted
        self.posting += posted - began
        self._swaps += 1

    def post(self, step: int, messages: Mapping[int, Tagged]) -> None:
        self.began = began = perf_counter()
        for peer, (tag, data) in messages.items():
            _check_count(len(data), "a message to a neighbour")
            self._sending.append((step, peer, self._comm.Isend(data, peer, tag)))
            self._other_bytes[peer] += len(data)
        self.posting += perf_counter() - began

    def take(
        self, step: int, wanted: Mapping[int, Sequence[int]], sends_up_to: int
    ) -> list[tuple[int, int, Tagged]]:
        began, arrived, sending = perf_counter(), self._arrived, self._sending
        awaited: list[int] = []  # kept up to date, so that a stall is blamed on the right peers

        def have_come() -> bool:
            self._poll()
            awaited[:] = [peer for peer in wanted if len(arrived[peer]) < len(wanted[peer])]
            if sending and sending[0][0] <= sends_up_to:
                awaited.append(sending[0][1])
            return not awaited

        self._until(have_come, awaited)
        self.waiting += perf_counter() - began
        return [(peer, sent, arrived[peer].popleft()) for peer in wanted for sent in wanted[peer]]

    def _poll(self) -> None:
        """Let go of the sends that have ended, and take in what has come, in each peer's order."""
        sending, status = self._sending, self._status
        while sending and sending[0][2].Test():
            sending.popleft()
        while message := self._comm.Improbe(status=status):
            request = message.Irecv(buffer := bytearray(status.count))
            self._receiving.append((status.source, (status.tag, buffer), request))
        if self._receiving:
            entries, self._receiving, unfinished = self._receiving, [], set()
            for peer, tagged, request in entries:
                if peer not in unfinished and request.Test():
                    self._arrived[peer].append(tagged)
                else:
                    unfinished.add(peer)
                    self._receiving.append((peer, tagged, request))

    def bytes_sent(self) -> Counter[int]:
        fixed = Counter({peer: self._swaps * self._send[peer].nbytes for peer in self._send})
        return fixed + self._other_bytes

    def close(self) -> None:
        for request in self._requests:
            request.Free()


def library() -> str:
    name, version = MPI.get_vendor()
    return f"{name} {'.'.join(map(str, version))}"


def _tree_groups(comm: MPI.Intracomm) -> list[MPI.Intracomm]:
    """Return this rank's group at each level of a tree, from the leaves up.

    A group has up to `_BRANCHES` ranks, and only its first is in a group of the next level.
    """
    rank, size = comm.Get_rank(), comm.Get_size()
    if size <= _BRANCHES:
        return [comm]
    groups, stride = [], 1
    while stride < size:
        belongs = rank % stride == 0
        stride *= _BRANCHES
        group = comm.Split(rank // stride if belongs else MPI.UNDEFINED, rank)
        if belongs:
            groups.append(cast(MPI.Intracomm, group))
    return groups


def _check_count(count: int, what: str) -> None:
    if count >= 2**31 and MPI.Get_version() < (4, 0):
        raise RunError(f"{what} has {count} items, and this MPI library counts to 2^31 - 1")


def _pieces(sizes: Ints) -> Iterator[tuple[int, list[int]]]:
    """Yield where each piece begins in the ranks' payloads, and its bytes in each."""
    for first in range(0, sizes.max(), _PIECE):
        yield first, np.clip(sizes - first, 0, _PIECE).tolist()


def _pack(item: object) -> Any:
    return np.frombuffer(bytearray(pickle.dumps(item, pickle.HIGHEST_PROTOCOL)), np.uint8)
