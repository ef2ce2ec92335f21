"""Keeps a run resumable: when to save, which checkpoint to trust, and what to do on a full disk."""

from __future__ import annotations

import contextlib
import dataclasses
import logging
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from time import monotonic

from mpi_dopbc.arrays import State
from mpi_dopbc.engine import checkpoint
from mpi_dopbc.engine.checkpoint import Checkpoint
from mpi_dopbc.engine.environment import Environment
from mpi_dopbc.engine.journal import PENDING_BYTES
from mpi_dopbc.engine.plan import Plan
from mpi_dopbc.errors import InputError
from mpi_dopbc.results.measurements import Measurements, RankReport
from mpi_dopbc.transport.world import World

log = logging.getLogger(__name__)

_MOST_RESERVE = 2**30


class Keeper:
    """Holds back disk space while the rounds run. When a write fails it gives that space up and
    notes the `fault`, so that the run can stop with one last checkpoint."""

    def __init__(self, folder: Path, plan: Plan, environment: Environment, world: World) -> None:
        self._folder, self._plan, self._environment, self._world = folder, plan, environment, world
        self._reserve = folder / "reserve"
        self._earlier = self.measurements = Measurements()
        self._saved_at = monotonic()
        self._last: Path | None = None
        self.saved_round = 0
        self.fault: OSError | None = None

    def restore(self) -> Checkpoint | None:
        """Load the newest sound checkpoint into the environment, if there is any checkpoint."""
        candidates = checkpoint.saved_in(self._folder)
        for path in candidates:
            try:
                saved = Checkpoint(path)
                for name, journal in self._environment.journals.items():
                    journal.adopt(saved.header["round"], saved.header["journals"][name])
            except InputError:
                raise
            except checkpoint.DAMAGE as error:
                damage = f"the checkpoint {path} is damaged ({error})"
                if path == candidates[-1]:
                    raise InputError(
                        f"{damage}, and there is no earlier one. Delete {self._folder} and "
                        "resume to play the run again from round 1"
                    ) from error
                log.warning("%s; falling back on the one before", damage)
                continue
            for name, total in self._environment.totals.items():
                total[:] = saved.totals[name]
            self._earlier = self.measurements = Measurements(**saved.header["measurements"])
            self._last, self.saved_round = path, saved.header["round"]
            return saved
        return None

    def reserve_space(self) -> None:
        plan, journals = self._plan, self._environment.journals.values()
        rows = 2 * len(plan.model.sets) + 4 * len(plan.links.edges)
        numbers = rows * (plan.model.dimension + plan.model.constraints + 512)
        size = 8 * numbers + sum(PENDING_BYTES + 8 * plan.window * j.width for j in journals)
        self._folder.mkdir(exist_ok=True)
        try:
            with self._reserve.open("wb") as file:
                os.posix_fallocate(file.fileno(), 0, min(size, _MOST_RESERVE))
        except (OSError, AttributeError):  # no room, or macOS: go on without
            self._reserve.unlink(missing_ok=True)

    def due(self) -> bool:
        every = self._plan.settings.checkpoint_every
        return (
            0 < every < monotonic() - self._saved_at and self._environment.done > self.saved_round
        )

    def flush(self) -> None:
        for journal in self._environment.journals.values():
            if journal.due:
                with self._noting_faults():
                    journal.flush()

    def save(self, parts: Iterable[tuple[RankReport, State]], *, last: bool) -> None:
        """Write a checkpoint from each rank's part, and keep the one before it."""
        environment, reports = self._environment, []

        def states() -> Iterator[State]:
            for report, state in parts:
                reports.append(report)
                yield state
            self.measurements = self._earlier.plus(reports, self._plan.links, self._world)

        def facts() -> dict[str, object]:
            crcs = {name: journal.crc for name, journal in environment.journals.items()}
            return {"journals": crcs, "measurements": dataclasses.asdict(self.measurements)}

        arriving = states()
        if last:
            self._reserve.unlink(missing_ok=True)
        with self._noting_faults():
            for journal in environment.journals.values():
                journal.flush(sync=True)
            path = checkpoint.write(
                self._folder, environment.done, environment.totals, arriving, facts
            )
            if path != self._last:
                for old in set(checkpoint.saved_in(self._folder)) - {path, self._last}:
                    old.unlink()
            self._last, self.saved_round = path, environment.done
        for _ in arriving:  # what a failed write left
            pass
        self._saved_at = monotonic()

    @contextlib.contextmanager
    def _noting_faults(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self.fault = error
            with contextlib.suppress(OSError):
                self._reserve.unlink()
