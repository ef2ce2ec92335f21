"""`--jobs`: several runs of a comparison at a time, over this machine's cores or over the ranks.

Do whole runs of a comparison in one process, beside other processes that do the same.

No process hands out the runs. Each takes the next that is free by making a folder with its number,
which only one of them can do. What a run gave stays in its own folder, where rank 0 reads it.
"""

from __future__ import annotations

import contextlib
import gc
import importlib
import logging
import math
import os
import pickle
import shutil
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from signal import Signals
from time import monotonic
from typing import TYPE_CHECKING

from mpi_dopbc.comm.transport import threads
from mpi_dopbc.comm.transport.threads import blas_threads_chosen, usable_cores
from mpi_dopbc.comm.transport.world import World
from mpi_dopbc.errors import InputError, RoundsError, RunError, explain, listing
from mpi_dopbc.results.folder import leave_side_by_side_note
from mpi_dopbc.runner.launch import execute
from mpi_dopbc.runner.stopping import Stopper

if TYPE_CHECKING:
    from mpi_dopbc.studies.comparison.design import Design
    from mpi_dopbc.studies.comparison.grid import Grid

log = logging.getLogger(__name__)

_LOOK_SECONDS = 0.2  # between looks for another process's request to stop
_EARLY_STARTS = 3  # of workers, before the number of runs is known


def count_jobs(jobs: int | str, world: World) -> int:
    """Return the number of runs at a time. Under MPI each takes a rank."""
    if isinstance(jobs, str):
        return world.size if world.size > 1 else len(usable_cores())
    if jobs > world.size > 1:
        raise InputError(
            f"--jobs is {jobs}, but there are {world.size} ranks, and each does one run at a time"
        )
    return jobs


def share_out(
    world: World, grid: Callable[[], Grid], jobs: int, workers: Workers, stopper: Stopper
) -> str | None:
    """Do the pending runs side by side, and return the reason if they were stopped.

    `grid` is called on rank 0 alone. Runs that are skipped are still pending afterwards.
    """
    if not (opened := world.on_root(lambda: _open(grid()))):
        return None
    claims, pickled, runs = opened
    shared = SharedStopper(stopper, claims)
    try:
        blind = [rank for rank, sees in world.collect([(world.rank, claims.is_dir())]) if not sees]
        world.on_root(lambda: _refuse(blind, claims.parent))
        stall_seconds, world.stall_seconds = world.stall_seconds, math.inf  # a run may be long
        with _one_thread():
            if world.rank == 0:
                workers.set_to_work(min(jobs, runs) - 1 if world.size == 1 else 0, pickled)
                if grid().design.launch.get("report", True):  # while the others are at work
                    with contextlib.suppress(ImportError):
                        importlib.import_module("mpi_dopbc.results.report.write")
                Share(grid().design, grid().pending(), claims).work(shared)
            elif world.rank < jobs:
                work_on(pickled, stopper)
        workers.wait(shared)
        reasons = list(world.collect([shared.reason()]))
        world.stall_seconds = stall_seconds
    finally:
        if world.rank == 0:
            workers.close()
            shutil.rmtree(claims, ignore_errors=True)

    def take_stock() -> str | None:
        grid().read_folders()
        return next(filter(None, reasons), None)

    return world.on_root(take_stock)


def _open(grid: Grid) -> tuple[Path, bytes, int] | None:
    """Return the folder of the claims, the pickled share and its size, if there is any to share."""
    import cloudpickle

    share = Share(grid.design, grid.pending(), grid.folder.path / ".claims")
    if len(share.indices) < 2:
        return None
    try:
        pickled = cloudpickle.dumps(share)
    except Exception as error:
        raise InputError(f"--jobs cannot send the arguments to other processes: {error}") from error
    with grid.folder.before_the_first_round():
        shutil.rmtree(share.claims, ignore_errors=True)  # those of a launch that was killed
        share.claims.mkdir()
    return share.claims, pickled, len(share.indices)


def _refuse(blind: list[int], folder: Path) -> None:
    if blind:
        raise InputError(
            f"with --jobs every rank writes in {folder}, which {listing('rank', blind)} cannot "
            "see; choose an --out on a shared file system"
        )


def _one_thread() -> contextlib.AbstractContextManager[object]:
    """Limit BLAS in a caller's program, as it is limited in the workers."""
    import threadpoolctl

    return contextlib.nullcontext() if blas_threads_chosen() else threadpoolctl.threadpool_limits(1)


@contextlib.contextmanager
def warnings_in_rows() -> Iterator[None]:
    """Keep the runs' warnings out of the log, since each is in its run's row."""
    runner = logging.getLogger("mpi_dopbc.results.advice")
    level = runner.level
    runner.setLevel(logging.ERROR)
    try:
        yield
    finally:
        runner.setLevel(level)


class SharedStopper(Stopper):
    """Stops when its own process is asked to or any other is, which they tell through a file."""

    def __init__(self, own: Stopper, claims: Path, parent: int | None = None) -> None:
        super().__init__()
        self._own, self._file, self._parent = own, claims / "stop", parent
        self._reason: str | None = None
        self._next_look = 0.0

    @property
    def signal(self) -> int:
        return self._own.signal or getattr(Signals, self.reason() or "", 0)

    @signal.setter
    def signal(self, number: int) -> None:
        """There is nothing to note: a run in one process hears of no signal but its own."""

    def reason(self) -> str | None:
        if self._reason:
            return self._reason
        if self._parent not in (None, os.getppid()):
            self._reason = "SIGHUP"  # its parent was killed
        elif own := self._own.reason():
            self._reason = own
            with contextlib.suppress(OSError):
                self._file.write_text(own, encoding="utf-8")
        elif monotonic() > self._next_look:
            self._next_look = monotonic() + _LOOK_SECONDS
            with contextlib.suppress(OSError):
                self._reason = self._file.read_text(encoding="utf-8") or None
        return self._reason


@dataclass(frozen=True)
class Share:
    """The runs from which the processes help themselves."""

    design: Design
    indices: Sequence[int]
    claims: Path  # an empty folder that all of them see

    def work(self, stopper: Stopper) -> None:
        """Do runs until none is free. One that leaves no outcome is rank 0's to do or explain."""
        from mpi_dopbc.studies.comparison.grid import note_failure

        for index in self.indices:
            try:
                (self.claims / str(index)).mkdir()
            except OSError:
                continue
            folder = self.design.folder(index)
            log.info("%s", self.design.announcement(index))
            with contextlib.suppress(OSError):
                try:
                    execute(World(), self.design.job(index), stopper)
                except RoundsError as error:
                    note_failure(folder, error)
                except (InputError, RunError):
                    continue
                leave_side_by_side_note(folder)
            if stopper.reason():
                return


def work_on(pickled: bytes, stopper: Stopper, parent: int | None = None) -> None:
    """Do a share that came from rank 0, unless the user's objects cannot be rebuilt here."""
    try:
        share = pickle.loads(pickled)
    except Exception as error:
        log.warning("a process of --jobs cannot take part: %s", explain(error))
        return
    share.work(SharedStopper(stopper, share.claims, parent))


class Workers:
    """The other processes of `--jobs` on this machine.

    They are new interpreters. A fork is not safe beside MPI or JAX, and `multiprocessing` would
    run the caller's script again in each. A few start at once, to load while this process does.
    """

    def __init__(self, jobs: int) -> None:
        self._processes: list[subprocess.Popen[bytes]] = []
        self._start(min(jobs - 1, _EARLY_STARTS))

    def set_to_work(self, count: int, pickled: bytes) -> None:
        self._start(count)
        level = logging.getLogger("mpi_dopbc").getEffectiveLevel()
        for place, process in enumerate(self._processes):
            assert process.stdin
            with contextlib.suppress(OSError), process.stdin as pipe:  # it may have died
                pipe.write(pickle.dumps((level, pickled)) if place < count else b"")

    def wait(self, stopper: Stopper) -> None:
        """Wait for them to end, and meanwhile pass on any request to stop."""
        for process in self._processes:
            while process.poll() is None:
                stopper.reason()
                with contextlib.suppress(subprocess.TimeoutExpired):
                    process.wait(_LOOK_SECONDS)
            if process.returncode and not stopper.reason():
                log.warning(
                    "a process of --jobs ended with status %d, so its run is done again here",
                    process.returncode,
                )

    def close(self) -> None:
        for process in self._processes:
            with contextlib.suppress(OSError), process:
                process.kill()

    def _start(self, count: int) -> None:
        environment = dict.fromkeys(threads.THREAD_VARIABLES, "1") | dict(os.environ)
        environment["PYTHONPATH"] = os.pathsep.join(map(os.path.abspath, sys.path))
        words = [sys.executable, "-P", "-c", f"from {__name__} import serve; serve({os.getpid()})"]
        while len(self._processes) < count:
            try:  # in a group of its own, so that Ctrl-C reaches it through this process alone
                process = subprocess.Popen(
                    words, stdin=subprocess.PIPE, stdout=2, env=environment, process_group=0
                )
            except OSError as error:
                log.warning("--jobs goes on with fewer processes: %s", error)
                return
            self._processes.append(process)


def serve(parent: int) -> None:
    """Be one of the `Workers`."""
    with Stopper() as stopper, warnings_in_rows():
        for module in ("studies.comparison.grid", "runner.finish"):  # before the work comes
            importlib.import_module(f"mpi_dopbc.{module}")
        gc.freeze()  # or rank 0 would wait while the exit collects all those modules
        if message := sys.stdin.buffer.read():
            level, pickled = pickle.loads(message)
            logging.basicConfig(format="mpi_dopbc: %(message)s")
            logging.getLogger("mpi_dopbc").setLevel(level)
            work_on(pickled, stopper, parent)
