"""The one round loop, which every rank runs for the agents that it hosts."""

from __future__ import annotations

import enum
from collections.abc import Callable, Iterable, Mapping
from time import perf_counter
from typing import Protocol

import numpy as np

from mpi_dopbc.algorithms.catalogue import find_algorithm
from mpi_dopbc.arrays import Floats, Ints, State
from mpi_dopbc.engine import diagnostics
from mpi_dopbc.engine.plan import Plan
from mpi_dopbc.engine.stopping import Stopper
from mpi_dopbc.engine.stopwatch import Stopwatch
from mpi_dopbc.errors import RowError, RunError, explain, listing
from mpi_dopbc.results.measurements import RankReport
from mpi_dopbc.sharing.links import Neighbourhood
from mpi_dopbc.transport.world import World


class Order(enum.IntEnum):
    """What rank 0 tells all ranks to do before a window of rounds."""

    PLAY = 0
    SAVE = 1  # and then play
    STOP = 2


class Directing(Protocol):
    """What the loop asks of rank 0."""

    def begin_window(self, records: Floats) -> Order:
        """Fill in the next rounds' records."""

    def end_window(self, records: Floats, answers: Floats, samples: Floats | None) -> None:
        """Take in all ranks' answers, and the sums of their samples."""

    def save(self, parts: Iterable[tuple[RankReport, State]]) -> None:
        """Take each rank's part of a checkpoint."""


class Loop:
    """`director` is rank 0's, and None on the other ranks."""

    def __init__(self, world: World, plan: Plan, director: Directing | None) -> None:
        self._world, self._plan, self._director = world, plan, director
        self._hood = Neighbourhood(plan.links, world.rank, world.channel)
        kind = find_algorithm(plan.settings.algorithm)
        self._algorithm = kind(plan.model, self._hood, plan.settings, plan.tuning)
        self._stopwatch = Stopwatch(plan.rounds - plan.done)
        self._widths = plan.report_widths(world.size)
        self._done = plan.done

    def restore(self, read: Callable[[Mapping[str, Ints]], dict[str, Floats]]) -> None:
        """Take the agents' state from a checkpoint, whose rows rank 0 can `read` by their ids."""
        state = self._algorithm.state()
        wanted = list(self._world.collect({name: rows.ids for name, rows in state.items()}))
        saved = self._world.deal(lambda rank: read(wanted[rank]))
        for name, rows in state.items():
            rows.values[...] = saved[name].reshape(rows.values.shape)

    def play(self, stopper: Stopper) -> None:
        """Play until the horizon or an order to stop, and leave a checkpoint."""
        world, plan, director = self._world, self._plan, self._director
        inbox = np.zeros(1 + plan.window * plan.record_size)  # the order, then the records
        outbox = np.zeros(1 + plan.window * self._widths[world.rank])  # any signal, then reports
        world.barrier()
        self._stopwatch.start()
        while count := min(plan.window, plan.rounds - self._done):
            world.round = self._done + 1
            sizes = 1 + count * self._widths
            feedback, answer = inbox[: 1 + count * plan.record_size], outbox[: sizes[world.rank]]
            records = feedback[1:].reshape(count, plan.record_size)
            if director:
                feedback[0] = director.begin_window(records)
            world.broadcast(feedback)
            if feedback[0] == Order.STOP:
                break
            if feedback[0] == Order.SAVE:
                self._save()

            samples = self._play_window(records, answer[1:].reshape(count, -1))

            answer[0] = stopper.signal
            answers = world.gather(answer, sizes)
            totals = world.add_up(np.array(samples)) if samples else None
            if director:
                director.end_window(records, answers, totals)
            self._done += count
            self._stopwatch.end_window()
        world.round = None
        self._save()

    def close(self) -> None:
        self._algorithm.sharing.channel.close()

    def _play_window(self, records: Floats, reports: Floats) -> list[Floats]:
        """Play a round for each record, fill in its report, and return the samples taken."""
        world, plan, algorithm = self._world, self._plan, self._algorithm
        sharing, channel, laps = algorithm.sharing, algorithm.sharing.channel, self._stopwatch.laps
        own, emulated, samples = algorithm.own_space.size, plan.emulated, []
        sampled = plan.sampled(self._done + 1, len(records)).tolist()
        t = self._done
        try:
            for record, report, sample in zip(records, reports, sampled, strict=True):
                world.round = t = t + 1
                if sample:
                    samples.append(diagnostics.sample(algorithm, t))
                began = perf_counter()
                report[:own] = algorithm.act(t)
                algorithm.update(t, record)  # the first sight of round t's feedback
                laps.append((perf_counter() - began, channel.posting, channel.waiting))
                if emulated:
                    report[own:] = sharing.last_bytes()
        except Exception as error:
            agents = self._hood.agents
            who = listing("agent", agents[[error.row]] if isinstance(error, RowError) else agents)
            raise RunError(f"rank {world.rank}, {who}, round {t}: {explain(error)}") from error
        # Actions are averages of points of the set, so this removes no more than rounding.
        reports[:, :own] = algorithm.own_space.project(reports[:, :own])
        return samples

    def _save(self) -> None:
        with self._stopwatch.saving():
            sharing, played = self._algorithm.sharing, self._done - self._plan.done
            report = RankReport(
                played,
                self._stopwatch.figures(),
                sharing.messages(played),
                sharing.message_bytes,
                sharing.channel.bytes_sent(),
            )
            parts = self._world.collect((report, self._algorithm.state()))
            if self._director:
                self._director.save(parts)
            for _ in parts:  # the other ranks, or rank 0 after a failed write
                pass
