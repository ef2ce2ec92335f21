"""Waiting without hanging, and ending the job with one message when a rank fails or stalls.

A rank in trouble sends an alarm to all the others. Each answers from whatever wait it is in, so
the ranks that stay silent are the ones that hold the job up. Where several raise the alarm, the
one with the earliest round speaks. These are the only point-to-point messages that do not follow
the graph, and a run that goes well sends none.
"""

from __future__ import annotations

import contextlib
import os
import sys
import time
from collections.abc import Sequence
from time import perf_counter
from typing import NoReturn

import numpy as np
from mpi4py import MPI

from mpi_dopbc.errors import complaint, listing
from mpi_dopbc.transport.world import World

_ALARM, _ANSWER = 2, 3  # tags
_BURST = range(32)  # tests between looks at the clock
_SPIN_SECONDS = 0.05  # a longer wait sleeps between bursts
_LONGEST_SLEEP = 0.02
_ROLL_CALL_SECONDS = 2.0


class Watch:
    def __init__(self, comm: MPI.Intracomm, world: World) -> None:
        self._comm, self._world = comm, world
        self.yielding = True  # whether ranks outnumber cores, so that spinning starves a peer
        self._unfinished: list[MPI.Request] = []

    def wait(
        self,
        requests: Sequence[MPI.Request],
        peers: Sequence[int] = (),
        statuses: list[MPI.Status] | None = None,
    ) -> None:
        """Wait for the requests. `peers` gives, where it is known, the rank that each needs."""
        test, began = MPI.Request.Testall, None
        while True:
            for _ in _BURST:
                if test(requests, statuses):
                    return
                if self.yielding:
                    os.sched_yield()
            began = began or perf_counter()
            if (waited := perf_counter() - began) < _SPIN_SECONDS:
                continue
            if self._comm.Iprobe(tag=_ALARM):
                self._stand_by()
            if waited > self._world.stall_seconds:
                pending = zip(peers, requests, strict=False)
                self._stall(waited, {peer for peer, one in pending if not one.Get_status()})
            time.sleep(min(waited / 50, _LONGEST_SLEEP))

    def end(self, message: str) -> NoReturn:
        """End the job, and print the message unless another rank has a better claim."""
        self._roll_call(urgency=0)
        self._abort(message)

    def _stall(self, waited: float, peers: set[int]) -> NoReturn:
        silent = self._roll_call(urgency=1)
        world = self._world
        awaited = silent & peers or silent or peers - {world.rank}
        whom = listing("rank", awaited) if awaited else "the other ranks"
        when = "outside the rounds" if world.round is None else f"in round {world.round}"
        verdict = f"no answer from {listing('rank', silent)}" if silent else "all ranks answer"
        self._abort(
            f"rank {world.rank} has waited {waited:.0f} s for {whom} {when}; {verdict}. "
            "If it is only slow, raise --stall-seconds"
        )

    def _roll_call(self, urgency: int) -> set[int]:
        """Raise the alarm and return the ranks that do not answer, if this rank is to speak."""
        world = self._world
        claim = np.array([urgency, world.round or 0, world.rank], np.int64)
        silent = set(range(world.size)) - {world.rank}
        self._unfinished += [self._comm.Isend(claim, rank, _ALARM) for rank in silent]
        deadline = perf_counter() + _ROLL_CALL_SECONDS
        while silent and perf_counter() < deadline:
            while (heard := self._hear(_ALARM)) or (heard := self._hear(_ANSWER)):
                if heard < claim.tolist():
                    self._stand_by()
                silent.discard(heard[-1])
            time.sleep(0.005)
        return silent

    def _stand_by(self) -> NoReturn:
        """Answer alarms until the rank that speaks ends the job."""
        answer = np.array([2, 0, self._world.rank], np.int64)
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
        claim = np.empty(3, np.int64)
        message.Recv(claim)
        return claim.tolist()

    def _abort(self, message: str) -> NoReturn:
        with contextlib.suppress(OSError):  # the launcher may be gone
            sys.stderr.write(complaint(message))
            sys.stderr.flush()
        time.sleep(0.2)  # launchers drop the output that they have not yet passed on
        self._comm.Abort(1)
