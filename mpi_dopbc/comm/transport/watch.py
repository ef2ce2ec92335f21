"""Waiting without hanging, and ending the job with one message when a rank fails or stalls.

A rank in trouble sends an alarm to all the others. Each answers from whatever wait it is in, so
the ranks that stay silent are the ones that hold the job up. Where several raise the alarm, the
one with the earliest round reports. A run that goes well sends no alarm.
"""

from __future__ import annotations

import contextlib
import functools
import os
import sys
import time
from collections.abc import Callable, Sequence
from time import perf_counter
from typing import NoReturn

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from mpi_dopbc.comm.transport.world import T, World
from mpi_dopbc.errors import complaint, listing

_ALARM, _ANSWER = 2, 3  # tags
_BURST = range(32)  # tests between readings of the clock
_SPIN_SECONDS = 0.05  # a longer wait sleeps between bursts
_LONGEST_SLEEP = 0.02
_LONGEST_GAP = 0.5  # between readings; a longer gap means that this rank was suspended
_ROLL_CALL_SECONDS = 2.0
# The least stall limit outside the rounds, where a long call into C can hold up the heartbeat.
_PATIENT_SECONDS = 60.0


class Watch:
    """One rank's waits, each of which also listens for alarms and enforces the stall limit."""

    def __init__(self, comm: MPI.Intracomm, world: World) -> None:
        self._comm, self._world = comm, world
        self.yielding = True  # whether ranks outnumber cores, so that spinning starves a peer
        self._unfinished: list[MPI.Request] = []

    def wait(self, requests: Sequence[MPI.Request], peers: Sequence[int] = ()) -> None:
        """Wait for the requests. `peers` gives, where it is known, the rank that each needs."""
        self.until(functools.partial(MPI.Request.Testall, requests), peers, requests)

    def until(
        self,
        test: Callable[[], T | None],
        peers: Sequence[int],
        requests: Sequence[MPI.Request] = (),
    ) -> T:
        """Call `test` until it gives something, and return that.

        A stall is blamed on the `peers`, except for those whose request has ended.
        """
        waited, looked = 0.0, 0.0
        while True:
            for _ in _BURST:
                if result := test():
                    return result
                if self.yielding and waited < _SPIN_SECONDS:
                    os.sched_yield()
            now = perf_counter()
            waited, looked = waited + min(now - (looked or now), _LONGEST_GAP), now
            if waited < _SPIN_SECONDS:
                continue
            if self._comm.Iprobe(tag=_ALARM):
                self._stand_by()
            patience = _PATIENT_SECONDS if self._world.round is None else 0
            if waited > max(self._world.stall_seconds, patience):
                ended = [request.Get_status() for request in requests] or [False] * len(peers)
                self._stall(waited, {p for p, done in zip(peers, ended, strict=False) if not done})
            time.sleep(min(waited / 50, _LONGEST_SLEEP))

    def end(self, message: str, status: int = 1) -> NoReturn:
        """End the job, and print the message unless another rank has priority."""
        self._roll_call(urgency=0)
        self._abort(message, status)

    def _stall(self, waited: float, peers: set[int]) -> NoReturn:
        rounds = self._roll_call(urgency=1)
        silent = set(range(self._world.size)) - rounds.keys()
        # Name the rank that is furthest behind, since the others are only waiting for it.
        rank = min(rounds, key=rounds.__getitem__) if silent else self._world.rank
        awaited = silent or peers - {rank}
        whom = listing("rank", awaited) if awaited else "the other ranks"
        when = f"in round {rounds[rank]}" if rounds[rank] else "outside the rounds"
        verdict = f"no answer from {whom}" if silent else "every rank answers"
        self._abort(
            f"rank {rank} has waited {waited:.0f} s for {whom} {when}; {verdict}. "
            "If it is only slow, raise --stall-seconds"
        )

    def _roll_call(self, urgency: int) -> dict[int, int]:
        """Raise the alarm. If this rank is to report, return the round of each that answers."""
        world, priority = self._world, self._priority(urgency)
        rounds = {world.rank: world.round or 0}
        others = set(range(world.size)) - {world.rank}
        self._unfinished += [self._comm.Isend(priority, rank, _ALARM) for rank in others]
        deadline = perf_counter() + _ROLL_CALL_SECONDS
        while len(rounds) < world.size and perf_counter() < deadline:
            while heard := self._hear(_ALARM) or self._hear(_ANSWER):
                if heard < priority.tolist():
                    self._stand_by()
                _, rounds[heard[-1]], _ = heard
            time.sleep(0.005)
        return rounds

    def _priority(self, urgency: int) -> NDArray[np.int64]:
        """Return what orders the ranks' reports. Urgency 0 is a fault, 1 a stall, 2 neither."""
        return np.array([urgency, self._world.round or 0, self._world.rank], np.int64)

    def _stand_by(self) -> NoReturn:
        """Answer alarms until the rank that reports ends the job."""
        answer = self._priority(urgency=2)
        deadline = perf_counter() + 3 * _ROLL_CALL_SECONDS
        while perf_counter() < deadline:
            while heard := self._hear(_ALARM):
                self._unfinished.append(self._comm.Isend(answer, heard[-1], _ANSWER))
            time.sleep(0.005)
        self._abort(f"rank {self._world.rank}: another rank failed")

    def _hear(self, tag: int) -> list[int]:
        message = self._comm.Improbe(tag=tag)
        if message is None:
            return []
        priority = np.empty(3, np.int64)
        message.Recv(priority)
        return priority.tolist()

    def _abort(self, message: str, status: int = 1) -> NoReturn:
        with contextlib.suppress(OSError):  # the launcher may be gone
            sys.stderr.write(complaint(message))
            sys.stderr.flush()
        time.sleep(0.2)  # launchers drop the output that they have not yet passed on
        self._comm.Abort(status)
