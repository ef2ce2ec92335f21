"""One launch of a comparison, as every rank sees it.

Under `--jobs` several runs go side by side, each in one process on a core or a rank. No process
hands out the runs. Each claims the next free one by making a folder with its number, which only one
of them can do. A run's results stay in its own folder, where rank 0 reads them.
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
from functools import partial
from pathlib import Path
from signal import Signals
from time import monotonic
from typing import TYPE_CHECKING, Any, TypeVar

from mpi_dopbc.comm.transport.threads import THREAD_VARIABLES, one_blas_thread, usable_cores
from mpi_dopbc.comm.transport.world import World
from mpi_dopbc.errors import InputError, NotApplicableError, RoundsError, RunError, explain, listing
from mpi_dopbc.progress import Stopped, Stopper, stoppable
from mpi_dopbc.results.folder import FORMAT
from mpi_dopbc.runner.job import Job
from mpi_dopbc.runner.launch import execute
from mpi_dopbc.studies.comparison.options import GridOptions, Objects

if TYPE_CHECKING:
    from mpi_dopbc.studies.comparison.design import Design
    from mpi_dopbc.studies.comparison.grid import Grid, Outcome

log = logging.getLogger(__name__)

T = TypeVar("T")
Document = dict[str, Any]

_QUICK_SET_UP_SECONDS = 5.0  # a set-up that ends within these is finished rather than stopped

_LOOK_SECONDS = 0.2  # between checks for another process's request to stop
_EARLY_STARTS = 3  # of workers, before the number of runs is known


def run_comparison(
    world: World,
    options: GridOptions,
    objects: Objects,
    stopper: Stopper,
    conclude: Callable[[Grid], T],
) -> tuple[Document, T | None]:
    """Do the runs that are left, and return `compare.json` or the document of a stop.

    Only rank 0's options and objects are read. A finished grid is given to `conclude` on rank 0,
    while its folder is still locked, and every rank gets what that returns.
    """
    grid: Grid  # on rank 0

    def begin() -> Document | None:
        nonlocal grid
        from mpi_dopbc.studies.comparison.grid import open_grid  # only rank 0 pays for NetworkX

        try:
            with stoppable(stopper.reason, after_seconds=_QUICK_SET_UP_SECONDS):
                grid = stack.enter_context(open_grid(options, objects, world.size))
        except Stopped as stop:
            nothing = dict.fromkeys(("folder", "runs", "resume")) | {"done": 0}
            return {"format": FORMAT, "status": "stopped", "reason": str(stop)} | nothing
        return None

    with contextlib.ExitStack() as stack, warnings_in_rows():
        jobs = world.on_root(lambda: count_jobs(options.get("jobs", 1), world))
        workers = stack.enter_context(contextlib.closing(Workers(jobs if world.size == 1 else 1)))
        if stopped := world.on_root(begin):
            return stopped, None
        reason = None
        if jobs > 1:
            reason = _run_side_by_side(world, lambda: grid, jobs, workers, stopper)
        for index in world.on_root(lambda: grid.pending()):
            is_done = False
            if not reason:
                reason, is_done = _do_run(world, lambda: grid, index, stopper)
            if not is_done:
                return world.on_root(partial(lambda why: grid.stopped(why), reason)), None
        return world.on_root(lambda: (grid.finish(), conclude(grid)))


def _do_run(
    world: World, grid: Callable[[], Grid], index: int, stopper: Stopper
) -> tuple[str | None, bool]:
    """Do a run on all the ranks. Return any reason to stop, and whether the run has its row."""
    job = Job({})

    def announce() -> None:
        nonlocal job
        log.info("%s", grid().design.announcement(index))
        job = grid().design.job(index)

    def record() -> str | None:
        grid().record(index, outcome)
        return None if isinstance(outcome, NotApplicableError) else stopper.reason()

    world.on_root(announce)
    try:
        outcome: Outcome = (summary := execute(world, job, stopper))
        if summary["status"] == "stopped":
            return summary["reason"], False
    except (InputError, RoundsError) as error:
        outcome = error
    return world.on_root(record), True


def count_jobs(jobs: int | str, world: World) -> int:
    """Return the number of runs at a time. Under MPI each takes a rank."""
    if isinstance(jobs, str):
        return world.size if world.size > 1 else len(usable_cores())
    if jobs > world.size > 1:
        raise InputError(
            f"--jobs is {jobs}, but there are {world.size} ranks, and each does one run at a time"
        )
    return jobs


def _run_side_by_side(
    world: World, grid: Callable[[], Grid], jobs: int, workers: Workers, stopper: Stopper
) -> str | None:
    """Do the pending runs side by side, and return the reason if they were stopped.

    `grid` is called on rank 0 alone. Runs that are skipped are still pending afterwards.
    """
    if not (opened := world.on_root(lambda: _open_queue(grid()))):
        return None
    claims, pickled, runs = opened
    shared = _SharedStopper(stopper, claims)
    try:
        blind = [rank for rank, sees in world.collect([(world.rank, claims.is_dir())]) if not sees]
        world.on_root(lambda: _refuse_unshared_folder(blind, claims.parent))
        stall_seconds, world.stall_seconds = world.stall_seconds, math.inf  # a run may be long
        with one_blas_thread():
            if world.rank == 0:
                workers.send(min(jobs, runs) - 1 if world.size == 1 else 0, pickled)
                if grid().design.launch.get("report", True):  # while the others are at work
                    with contextlib.suppress(ImportError):
                        importlib.import_module("mpi_dopbc.results.report.write")
                _RunQueue(grid().design, grid().pending(), claims).work(shared)
            elif world.rank < jobs:
                _work_on(pickled, stopper)
        workers.wait(shared)
        reasons = list(world.collect([shared.reason()]))
        world.stall_seconds = stall_seconds
    finally:
        if world.rank == 0:
            workers.close()
            shutil.rmtree(claims, ignore_errors=True)

    def read_results() -> str | None:
        grid().read_folders()
        return next(filter(None, reasons), None)

    return world.on_root(read_results)


def _open_queue(grid: Grid) -> tuple[Path, bytes, int] | None:
    """Return the folder of claims, the pickled queue and its length; None for under two runs."""
    import cloudpickle

    queue = _RunQueue(grid.design, grid.pending(), grid.folder.path / ".claims")
    if len(queue.indices) < 2:
        return None
    try:
        pickled = cloudpickle.dumps(queue)
    except Exception as error:
        raise InputError(f"--jobs cannot send the arguments to other processes: {error}") from error
    with grid.folder.before_the_first_round():
        shutil.rmtree(queue.claims, ignore_errors=True)  # those of a launch that was killed
        queue.claims.mkdir()
    return queue.claims, pickled, len(queue.indices)


def _refuse_unshared_folder(blind: list[int], folder: Path) -> None:
    if blind:
        raise InputError(
            f"with --jobs every rank writes in {folder}, which {listing('rank', blind)} cannot "
            "see; choose an --out on a shared file system"
        )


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


class _SharedStopper(Stopper):
    """Stops when any of the processes is asked to. They pass the request on through a file."""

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
        """Ignore it: a run in one process has no other ranks whose signal it could be told."""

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
class _RunQueue:
    """The pending runs, of which each process claims one at a time."""

    design: Design
    indices: Sequence[int]
    claims: Path  # an empty folder that all of them see

    def work(self, stopper: Stopper) -> None:
        """Do runs until all are claimed. Rank 0 later repeats any that left no outcome."""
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
                    folder.note_failure(error)
                except (InputError, RunError):
                    continue
                folder.note_side_by_side()
            if stopper.reason():
                return


def _work_on(pickled: bytes, stopper: Stopper, parent: int | None = None) -> None:
    """Work on the queue that rank 0 sent, unless the user's objects cannot be rebuilt here."""
    try:
        queue = pickle.loads(pickled)
    except Exception as error:
        log.warning("a process of --jobs cannot take part: %s", explain(error))
        return
    queue.work(_SharedStopper(stopper, queue.claims, parent))


class Workers:
    """The other processes of `--jobs` on this machine.

    They are new interpreters. A fork is not safe beside MPI or JAX, and `multiprocessing` would
    run the caller's script again in each. A few start at once, to load while this process does.
    """

    def __init__(self, jobs: int) -> None:
        self._processes: list[subprocess.Popen[bytes]] = []
        self._start(min(jobs - 1, _EARLY_STARTS))

    def send(self, count: int, pickled: bytes) -> None:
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
        environment = dict.fromkeys(THREAD_VARIABLES, "1") | dict(os.environ)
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
    """Run as one of the `Workers`: read the queue from standard input, and work on it."""
    with Stopper() as stopper, warnings_in_rows():
        for module in ("studies.comparison.grid", "runner.finish"):  # before the work comes
            importlib.import_module(f"mpi_dopbc.{module}")
        gc.freeze()  # or rank 0 would wait while the exit collects all those modules
        if message := sys.stdin.buffer.read():
            level, pickled = pickle.loads(message)
            logging.basicConfig(format="mpi_dopbc: %(message)s")
            logging.getLogger("mpi_dopbc").setLevel(level)
            _work_on(pickled, stopper, parent)
