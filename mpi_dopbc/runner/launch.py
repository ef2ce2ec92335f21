"""One launch of one run, from its options to its summary. Every rank runs all of this file."""

from __future__ import annotations

import contextlib
import functools
import itertools
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from mpi_dopbc.arrays import Floats, Saved, State, batches
from mpi_dopbc.comm.transport.threads import one_blas_thread
from mpi_dopbc.comm.transport.world import World
from mpi_dopbc.errors import RoundsError
from mpi_dopbc.progress import Stopper
from mpi_dopbc.results.overhead import RankFigures
from mpi_dopbc.runner import diagnostics
from mpi_dopbc.runner.coordinator import Coordinator, Order
from mpi_dopbc.runner.job import Job
from mpi_dopbc.runner.plan import FAILED, Plan
from mpi_dopbc.runner.rounds import RoundLoop
from mpi_dopbc.runner.stopwatch import Stopwatch
from mpi_dopbc.settings import STALL_SECONDS
from mpi_dopbc.validators import bounds

if TYPE_CHECKING:
    from mpi_dopbc.runner.checkpoint import Checkpoint
    from mpi_dopbc.runner.opening import OpenRun

Summary = dict[str, Any]


def execute(world: World, job: Job, stopper: Stopper) -> Summary:
    """Run or resume the job, and return its summary on every rank.

    The summary's `status` is "finished", or "stopped" if the stopper asked for that. An
    InputError or a RoundsError is raised on every rank, and leaves the world fit for another job.
    """
    run: OpenRun | None = None  # on rank 0, which alone imports what it takes to open and finish

    def begin() -> Plan | Summary:
        from mpi_dopbc.runner.opening import open_run

        nonlocal run
        if isinstance(opened := open_run(world, job, stopper, stack), dict):
            return opened
        run = opened
        return run.setup.plan

    def end() -> Summary:
        from mpi_dopbc.runner.finish import finish

        assert run
        return finish(run, stopper, world.size)

    with contextlib.ExitStack() as stack, world.guard():
        if world.size > 1:
            stack.enter_context(one_blas_thread())

        # 1. Rank 0 reads every file, and sends the plan to all ranks.
        world.stall_seconds = world.on_root(lambda: job.options.get("stall_seconds", STALL_SECONDS))
        plan = world.on_root(begin)
        if not isinstance(plan, Plan):
            return plan
        world.stall_seconds = plan.settings.stall_seconds

        # 2. Each rank makes its agents, takes back their saved state, and plays the rounds.
        play(world, plan, stopper, *((run.coordinator, run.checkpointer.restored) if run else ()))

        # 3. Rank 0 solves for the optimum in hindsight, and writes the results and the report.
        return world.on_root(end)


def play(
    world: World,
    plan: Plan,
    stopper: Stopper,
    coordinator: Coordinator | None = None,
    checkpoint: Checkpoint | None = None,
) -> None:
    """Play until the horizon or a stop. Only rank 0 has a coordinator, and perhaps a checkpoint.

    A failure of the algorithm or the problem ends the rounds after that window, and is then raised
    on every rank as a RoundsError. The last checkpoint stays as it was.
    """
    # The loop reports values that are not finite itself, with the agent and the round.
    with (
        np.errstate(all="ignore"),
        contextlib.closing(_WindowLoop(world, plan, coordinator)) as loop,
    ):
        if 0 < plan.done < plan.horizon:
            loop.restore(checkpoint)
        loop.play(stopper)


class _Buffers(NamedTuple):
    """What passes between rank 0 and this rank for a window."""

    broadcast: Floats  # rank 0's `Order`, and then the records
    records: Floats  # a view of those, with a row for each round
    reply: Floats  # any signal that this rank has received, and then its agents' actions
    actions: Floats  # a view of those, with a row for each round
    reply_sizes: list[int]  # by rank


class _WindowLoop:
    """One rank's loop over the windows of rounds."""

    def __init__(self, world: World, plan: Plan, coordinator: Coordinator | None) -> None:
        self._world, self._plan, self._coordinator = world, plan, coordinator
        first, last = bounds(plan.settings.timeline or 0)
        self._stopwatch = Stopwatch(range(plan.done + 1, plan.horizon + 1), range(first, last + 1))
        self._done = plan.done
        self._failures: list[RoundsError] = []
        try:
            self._rounds = RoundLoop(world, plan)
        except RoundsError as failure:
            self._failures.append(failure)
        self._raise_any_failure()

    def play(self, stopper: Stopper) -> None:
        """Play until the horizon or an order to stop, and leave a checkpoint."""
        world, plan, coordinator, rounds = self._world, self._plan, self._coordinator, self._rounds
        buffers_for = functools.lru_cache(1)(self._buffers)
        world.barrier()
        self._stopwatch.start()
        while count := min(plan.window, plan.horizon - self._done):
            world.round = self._done + 1
            broadcast, records, reply, actions, reply_sizes = buffers_for(count)

            # Rank 0 draws the window's records, and broadcasts them behind its order.
            if coordinator:
                try:
                    broadcast[0] = (
                        Order.STOP if self._failures else coordinator.begin_window(records)
                    )
                except RoundsError as failure:
                    self._failures, broadcast[0] = [failure], Order.STOP
            world.broadcast(broadcast)
            if order := int(broadcast[0]):
                if order == Order.STOP:
                    break
                self._save()

            # The agents play, and exchange messages with their neighbours alone.
            try:
                rounds.play(self._done + 1, records, actions, self._stopwatch.laps)
                reply[0] = stopper.signal
            except RoundsError as failure:
                self._failures, reply[0] = [failure], FAILED

            # Rank 0 gathers the actions and the sampled diagnostics, and scores them.
            replies = world.gather(reply, reply_sizes)
            if (samples := rounds.sampler.hand_over()) is not None:
                samples = world.merge(samples, diagnostics.merge)
            if coordinator:
                try:
                    coordinator.end_window(records, replies, samples)
                except RoundsError as failure:
                    self._failures.append(failure)
            self._done += count
            if not self._failures:
                self._stopwatch.end_window()
        world.round = None
        self._save()

    def restore(self, checkpoint: Checkpoint | None) -> None:
        """Take the agents' state from rank 0's checkpoint, a part at a time."""
        world, state = self._world, self._rounds.saved(self._done)
        parts = list(_parts(state))
        counts = list(world.collect([len(parts)]))
        parts += [{}] * (world.on_root(lambda: max(counts)) - len(parts))
        for part in parts:
            wanted = list(world.collect([{name: piece.ids for name, piece in part.items()}]))
            found = map(checkpoint.rows, wanted) if checkpoint else ()
            for name, values in world.scatter(found).items():
                part[name].values[...] = values.reshape(part[name].values.shape)
        self._rounds.restore(state)

    def close(self) -> None:
        self._rounds.exchange.channel.close()

    def _save(self) -> None:
        """Write a checkpoint. After the last round it needs none of the agents' state."""
        with self._stopwatch.saving():
            world, rounds = self._world, self._rounds
            rounds.drain(self._done)
            try:
                if self._coordinator and not self._failures:
                    self._coordinator.environment.score()
                goes_on = not self._failures and self._done < self._plan.horizon
                state = rounds.saved(self._done) if goes_on else {}
            except RoundsError as failure:
                self._failures.append(failure)
            self._raise_any_failure()
            own = RankFigures(
                self._done - self._plan.done,
                self._stopwatch.figures(),
                rounds.exchange.ledger.counts(),
                rounds.exchange.channel.bytes_sent(),
                rounds.batch.counters(),
                self._stopwatch.timeline(),
            )
            figures, parts = list(world.collect([own])), world.collect(_parts(state))
            if self._coordinator:
                self._coordinator.save(figures, parts)
            for _ in parts:  # every rank must go through them, even if rank 0 could not write
                pass

    def _raise_any_failure(self) -> None:
        """Raise on every rank the earliest of all ranks' failures."""
        failures = list(self._world.collect(self._failures))

        def raise_earliest() -> None:
            if failures:
                raise min(failures, key=lambda failure: failure.moment)

        self._world.on_root(raise_earliest)

    def _buffers(self, count: int) -> _Buffers:
        sizes = (1 + count * self._plan.reply_widths(self._world.size)).tolist()
        broadcast = np.zeros(1 + count * self._plan.record_size)
        reply = np.zeros(sizes[self._world.rank])
        records, actions = broadcast[1:].reshape(count, -1), reply[1:].reshape(count, -1)
        return _Buffers(broadcast, records, reply, actions, sizes)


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
