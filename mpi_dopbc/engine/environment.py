"""Rank 0 as the environment: it deals out f_t and g_t, and scores the executed actions."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from mpi_dopbc.arrays import Floats, nearly_equal
from mpi_dopbc.engine import diagnostics
from mpi_dopbc.engine.answers import Answers
from mpi_dopbc.engine.journal import Journal, batch_rows
from mpi_dopbc.engine.setup import Setup
from mpi_dopbc.engine.virtual_clock import VirtualClock
from mpi_dopbc.errors import InputError, RowError, RunError
from mpi_dopbc.results.rounds import LOGGED


class Environment:
    def __init__(self, setup: Setup, hosts: Sequence[str], folder: Path) -> None:
        self._plan = plan = setup.plan
        self._model, self._stream = model, stream = plan.model, setup.instance.stream
        self._clock = VirtualClock(plan.links, setup.latencies, plan.settings.bandwidth)
        # Everything that a checkpoint must hold. The arrays are changed in place.
        self.totals = {
            "violation": np.zeros(model.constraints),
            "signed_violation": np.zeros(model.constraints),
            "clocks": self._clock.clocks,
            "samples": np.zeros(2),  # all of them, and those with a dual at its bound
            "bytes": np.zeros(2),  # between ranks, and the part of that between hosts
        }
        widths = {"rounds": len(LOGGED)}
        if plan.settings.record_actions or stream.reacts:
            widths["actions"] = model.dimension
        if stream.sequential:
            widths["records"] = plan.record_size
        self.journals = {name: Journal(folder / f"{name}.f64", widths[name]) for name in widths}
        self._answers = Answers(plan, hosts)

    @property
    def done(self) -> int:
        return self.journals["rounds"].rows

    def deal(self, records: Floats) -> None:
        """Fill in the records of the next rounds."""
        with _faults(self.done + 1):
            records[:] = self._stream.records(self.done + 1, len(records))
            _require_finite(records, "the feedback")

    def score(self, records: Floats, answers: Floats, samples: Floats | None) -> int:
        """Take in the ranks' answers to a window, and return any signal that one of them got."""
        plan, totals, first, count = self._plan, self.totals, self.done + 1, len(records)
        signal, reports = self._answers.unpack(answers, count)
        actions = reports[:, : self._model.dimension]
        with _faults(first):
            f, g = self._model.values(actions, records)
            # Times T, so that no total can overflow either.
            _require_finite(f[:, None] * plan.rounds, "the cost of the executed action")
            _require_finite(g * plan.rounds, "a constraint's value at the executed action")
            if self._stream.reacts:
                self._stream.observe(first, actions[0])

        log = np.full((count, len(LOGGED)), np.nan)
        log[:, 0] = f
        for column, name, amounts in (
            (1, "violation", np.maximum(g, 0)),
            (2, "signed_violation", g),
        ):
            amounts[0] += totals[name]
            running = np.cumsum(amounts, axis=0)
            totals[name][:], log[:, column] = running[-1], running.max(axis=1, initial=0)
        if samples is not None:
            delta, dual, at_bound = diagnostics.read(samples, len(self._model.sets), g.shape[1])
            log[plan.sampled(first, count), 3:] = np.c_[delta, dual]
            totals["samples"] += [len(samples), int(np.count_nonzero(at_bound))]
        if plan.emulated:
            self._clock.advance(reports[:, self._model.dimension :])

        totals["bytes"] += self._answers.traffic(records, samples)
        for name, rows in (("rounds", log), ("actions", actions), ("records", records)):
            if name in self.journals:
                self.journals[name].append(rows)
        return signal

    def history(self) -> Iterator[Floats]:
        """Yield the records of all the rounds played, in batches."""
        if self._stream.sequential:
            yield from self.journals["records"].batches()
            return
        most = batch_rows(max(self._plan.record_size, self._model.dimension))
        for first in range(0, self.done, most):
            yield self._stream.records(first + 1, min(most, self.done - first))

    def replay(self) -> None:
        """Bring a user's problem back to its state by showing it the same rounds again."""
        if not self._stream.sequential:
            return
        actions = _rows(self.journals["actions"]) if self._stream.reacts else None
        for t, record in enumerate(_rows(self.journals["records"]), 1):
            with _faults(t):
                if not nearly_equal(self._stream.records(t, 1)[0], record):
                    raise InputError(
                        f"the run cannot go on: the problem's feedback for round {t} is not what "
                        "it was. It must draw its random numbers from `rng` or a fixed seed"
                    )
                if actions is not None:
                    self._stream.observe(t, next(actions))


def _rows(journal: Journal) -> Iterator[Floats]:
    return (row for batch in journal.batches() for row in batch)


def _require_finite(rows: Floats, what: str) -> None:
    if not (finite := np.isfinite(rows)).all():
        raise RowError(int(finite.all(axis=1).argmin()), f"{what} is not finite, or too large")


@contextlib.contextmanager
def _faults(first: int) -> Iterator[None]:
    """Name the round of a fault in a batch of rounds that begins with `first`."""
    try:
        yield
    except RowError as error:
        where = f"rank 0, agent 0 as the environment, round {first + error.row}"
        raise RunError(f"{where}: {error}") from error
