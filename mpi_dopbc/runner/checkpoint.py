"""Keeps a run resumable: when to save, which checkpoint to trust, and what to do on a full disk."""

from __future__ import annotations

import contextlib
import logging
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from time import monotonic

from mpi_dopbc.arrays import State
from mpi_dopbc.comm.transport.world import World
from mpi_dopbc.errors import InputError
from mpi_dopbc.results.measurements import Measurements, RankFigures
from mpi_dopbc.runner import archive
from mpi_dopbc.runner.archive import Checkpoint
from mpi_dopbc.runner.environment import Environment
from mpi_dopbc.runner.journal import PENDING_BYTES
from mpi_dopbc.runner.setup import Setup

log = logging.getLogger(__name__)

_MOST_RESERVE = 2**30
_SPARE_BYTES = 4096  # for each agent and link: the archive's own entries, and the measurements


class Checkpointer:
    """Holds back disk space while the rounds run. When a write fails it gives that space up and
    notes the `fault`, so that the run can stop with one last checkpoint."""

    def __init__(self, folder: Path, setup: Setup, environment: Environment, world: World) -> None:
        self._folder, self._environment, self._world = folder, environment, world
        self._plan, self._state_bytes = setup.plan, setup.bytes_a_rank * world.size
        self.restored: Checkpoint | None = None
        self._reserve = folder / "reserve"
        self._earlier = self.measurements = Measurements()
        self._saved_at = monotonic()
        self._last: Path | None = None
        self.saved_round = 0
        self.fault: OSError | None = None

    def restore(self) -> None:
        """Load the newest sound checkpoint into the environment, if there is any checkpoint."""
        candidates = archive.saved_in(self._folder)
        for path in candidates:
            try:
                self.close()
                self.restored = saved = Checkpoint(path)
                for name, journal in self._environment.journals.items():
                    journal.adopt(saved.header["round"], saved.header["journals"][name])
            except InputError:
                raise
            except archive.DAMAGE as error:
                damage = f"the checkpoint {path} is damaged ({error})"
                if path == candidates[-1]:
                    raise InputError(
                        f"{damage}, and there is no earlier one. Delete {self._folder} and "
                        "resume to play the run again from round 1"
                    ) from error
                log.warning("%s; falling back on the one before", damage)
                continue
            for name, total in self._environment.totals.items():
                total[:] = saved.totals.get(name, total)  # an earlier release kept fewer
            self._last, self.saved_round = path, saved.header["round"]
            self._earlier = self.measurements = Measurements.from_saved(
                saved.header["measurements"], self.saved_round, self._plan
            )
            return

    def close(self) -> None:
        """Let go of the checkpoint that was restored."""
        if self.restored:
            self.restored.close()
            self.restored = None

    def reserve_space(self) -> None:
        plan, journals = self._plan, self._environment.journals.values()
        size = int(self._state_bytes) + _SPARE_BYTES * 2 * (len(plan.model.sets) + len(plan.links))
        size += sum(PENDING_BYTES + 8 * plan.window * journal.width for journal in journals)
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
                with self.noting_faults():
                    journal.flush()

    def save(self, figures: list[RankFigures], parts: Iterable[State], *, last: bool) -> None:
        """Write a checkpoint, and keep the one before it."""
        environment = self._environment
        self.measurements = self._earlier.plus(figures, self._plan.links, self._world)
        crcs = {name: journal.crc for name, journal in environment.journals.items()}
        facts = {"journals": crcs, "measurements": self.measurements.to_save()}
        self.close()
        if last:
            self._reserve.unlink(missing_ok=True)
        with self.noting_faults():
            for journal in environment.journals.values():
                journal.flush(sync=True)
            path = archive.write(self._folder, environment.done, environment.totals, parts, facts)
            if path != self._last:
                for old in set(archive.saved_in(self._folder)) - {path, self._last}:
                    old.unlink()
            self._last, self.saved_round = path, environment.done
        self._saved_at = monotonic()

    @contextlib.contextmanager
    def noting_faults(self) -> Iterator[None]:
        """Take a write that fails inside as the `fault`, and free the reserve."""
        try:
            yield
        except OSError as error:
            self.fault = error
            with contextlib.suppress(OSError):
                self._reserve.unlink()
