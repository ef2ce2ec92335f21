"""One launch of one run, from the options to the summary, as every rank sees it.

The one loop over windows of rounds, in which every rank takes part.
"""

from __future__ import annotations

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
from numpy.typing import NDArray

from mpi_dopbc.arrays import Floats, Ints, Saved, State, batches
from mpi_dopbc.comm.transport.threads import blas_threads_chosen
from mpi_dopbc.comm.transport.world import World
from mpi_dopbc.errors import RoundsError
from mpi_dopbc.results.measurements import RankFigures
from mpi_dopbc.runner import diagnostics
from mpi_dopbc.runner.job import Job
from mpi_dopbc.runner.plan import FAILED, Order, Plan
from mpi_dopbc.runner.rounds import RoundLoop
from mpi_dopbc.runner.stopping import Stopper
from mpi_dopbc.runner.stopwatch import Stopwatch
from mpi_dopbc.settings import STALL_SECONDS
from mpi_dopbc.validators import bounds

if TYPE_CHECKING:
    from mpi_dopbc.runner.coordinator import Coordinator

Summary = dict[str, Any]


SavedRows = Callable[[Mapping[str, Ints]], Mapping[str, NDArray[Any]]]


def execute(world: World, job: Job, stopper: Stopper) -> Summary:
    """Run or resume the job inside the world's guard, and return its summary on every rank.

    The summary's `status` is "finished", or "stopped" if the stopper asked for that. An
    InputError or a RoundsError is raised on every rank, and leaves the world fit for another job.
    """
    coordinator: Coordinator | None = None

    def begin() -> Plan | Summary:
        nonlocal coordinator
        from mpi_dopbc.runner.coordinator import open_run  # only rank 0 pays for NetworkX

        opened = stack.enter_context(open_run(world, job, stopper))
        if isinstance(opened, dict):
            return opened
        coordinator = opened
        return coordinator.plan

    with contextlib.ExitStack() as stack, world.guard(), _one_thread(world):
        world.stall_seconds = world.on_root(lambda: job.options.get("stall_seconds", STALL_SECONDS))
        plan = world.on_root(begin)
        if not isinstance(plan, Plan):
            return plan
        world.stall_seconds = plan.settings.stall_seconds
        # The loop reports values that are not finite itself, with the agent and the round.
        with np.errstate(all="ignore"), contextlib.closing(Loop(world, plan, coordinator)) as loop:
            if 0 < plan.done < plan.horizon:
                saved = coordinator.checkpointer.restored if coordinator else None
                loop.restore(lambda wanted: saved.rows(wanted) if saved else {})
            loop.play(stopper)
        return world.on_root(lambda: coordinator.finish() if coordinator else {})


@contextlib.contextmanager
def _one_thread(world: World) -> Iterator[None]:
    """Limit BLAS in a caller's program, where NumPy was loaded before we had a say."""
    if world.size == 1 or blas_threads_chosen():
        yield
        return
    import threadpoolctl

    with threadpoolctl.threadpool_limits(1):
        yield


class Coordinating(Protocol):
    """What the loop asks of rank 0."""

    def begin_window(self, records: Floats) -> Order:
        """Fill in the next rounds' records."""

    def end_window(
        self, records: Floats, replies: Floats, samples: diagnostics.Samples | None
    ) -> None:
        """Take in all ranks' replies, and their merged samples."""

    def settle(self) -> None:
        """Finish any work on the rounds played that was put off."""

    def save(self, figures: list[RankFigures], parts: Iterable[State]) -> None:
        """Write a checkpoint from each rank's figures and all the parts of their state."""


class Loop:
    """`coordinator` is rank 0's, and None on the other ranks.

    A fault of the algorithm or the problem ends the loop after that window, and is then raised on
    every rank as a RoundsError. The last checkpoint stays as it was.
    """

    def __init__(self, world: World, plan: Plan, coordinator: Coordinating | None) -> None:
        self._world, self._plan, self._coordinator = world, plan, coordinator
        first, last = bounds(plan.settings.timeline or 0)
        self._stopwatch = Stopwatch(range(plan.done + 1, plan.horizon + 1), range(first, last + 1))
        self._done = plan.done
        self._faults: list[RoundsError] = []
        try:
            self._round_loop = RoundLoop(world, plan)
        except RoundsError as fault:
            self._faults.append(fault)
        self._raise_any_fault()

    def restore(self, read: SavedRows) -> None:
        """Take the agents' state from a checkpoint, whose rows rank 0 can `read` by their ids."""
        world, state = self._world, self._round_loop.saved(self._done)
        parts = list(_parts(state))
        counts = list(world.collect([len(parts)]))
        parts += [{}] * (world.on_root(lambda: max(counts)) - len(parts))
        for part in parts:
            wanted = list(world.collect([{name: piece.ids for name, piece in part.items()}]))
            for name, values in world.scatter(map(read, wanted)).items():
                part[name].values[...] = values.reshape(part[name].values.shape)
        self._round_loop.restore(state)

    def play(self, stopper: Stopper) -> None:
        """Play until the horizon or an order to stop, and leave a checkpoint."""
        world, plan, coordinator, round_loop = (
            self._world,
            self._plan,
            self._coordinator,
            self._round_loop,
        )
        buffers = functools.lru_cache(1)(self._buffers)
        world.barrier()
        self._stopwatch.start()
        while count := min(plan.window, plan.horizon - self._done):
            world.round = self._done + 1
            feedback, records, reply, rounds, sizes = buffers(count)
            if coordinator:
                try:
                    feedback[0] = Order.STOP if self._faults else coordinator.begin_window(records)
                except RoundsError as fault:
                    self._faults, feedback[0] = [fault], Order.STOP
            world.broadcast(feedback)
            if order := int(feedback[0]):
                if order == Order.STOP:
                    break
                self._save()

            try:
                round_loop.play(self._done + 1, records, rounds, self._stopwatch.laps)
                reply[0] = stopper.signal
            except RoundsError as fault:
                self._faults, reply[0] = [fault], FAILED

            replies = world.gather(reply, sizes)
            if (samples := round_loop.sampler.hand_over()) is not None:
                samples = world.merge(samples, diagnostics.merge)
            if coordinator:
                try:
                    coordinator.end_window(records, replies, samples)
                except RoundsError as fault:
                    self._faults.append(fault)
            self._done += count
            if not self._faults:
                self._stopwatch.end_window()
        world.round = None
        self._save()

    def close(self) -> None:
        self._round_loop.exchange.channel.close()

    def _buffers(self, count: int) -> tuple[Floats, Floats, Floats, Floats, list[int]]:
        """Return what rank 0 broadcasts and what a rank replies, each whole and as a row a round.

        The first number of the one is the order, and that of the other any signal that the rank
        got. Last come the sizes of all ranks' replies.
        """
        sizes = (1 + count * self._plan.reply_widths(self._world.size)).tolist()
        feedback = np.zeros(1 + count * self._plan.record_size)
        reply = np.zeros(sizes[self._world.rank])
        return feedback, feedback[1:].reshape(count, -1), reply, reply[1:].reshape(count, -1), sizes

    def _save(self) -> None:
        """Write a checkpoint. After the last round it needs none of the agents' state."""
        with self._stopwatch.saving():
            world, round_loop = self._world, self._round_loop
            try:
                if self._coordinator and not self._faults:
                    self._coordinator.settle()
                goes_on = not self._faults and self._done < self._plan.horizon
                state = round_loop.saved(self._done) if goes_on else {}
            except RoundsError as fault:
                self._faults.append(fault)
            self._raise_any_fault()
            own = RankFigures(
                self._done - self._plan.done,
                self._stopwatch.figures(),
                round_loop.exchange.ledger.counts(),
                round_loop.exchange.channel.bytes_sent(),
                round_loop.batch.counters(),
                self._stopwatch.timeline(),
            )
            figures, parts = list(world.collect([own])), world.collect(_parts(state))
            if self._coordinator:
                self._coordinator.save(figures, parts)
            for _ in parts:  # the other ranks, or rank 0 after a failed write
                pass

    def _raise_any_fault(self) -> None:
        """Raise on every rank the earliest of all ranks' faults."""
        faults = list(self._world.collect(self._faults))

        def raise_earliest() -> None:
            if faults:
                raise min(faults, key=lambda fault: fault.moment)

        self._world.on_root(raise_earliest)


def _parts(state: State) -> Iterator[State]:
    """Yield views of the state in parts of some megabytes, so that it is never copied whole."""
    pieces = (
        [
            (name, Saved(ids[some], values[some]))
            for some in batches(len(ids), values[:1].size * (1024 if values.dtype == object else 1))
        ]
        for name, (ids, values) in state.items()
    )
    for part in itertools.zip_longest(*pieces):
        yield dict(filter(None, part))
