"""The command line: each command has a thin module, and this one starts MPI and calls it."""

from __future__ import annotations

import argparse
import atexit
import gc
import importlib
import logging
import sys
from collections.abc import Sequence

from mpi_dopbc.cli.output import describe_fault, forgiving_streams
from mpi_dopbc.comm.transport import launch, threads
from mpi_dopbc.errors import INTERRUPTED, InputError, RunError, complaint, explain, unknown
from mpi_dopbc.progress import hold_the_stop_signal

# Each names a module here with `configure(parser)` and `execute(arguments, world) -> status`.
COMMANDS = {
    "run": "one run, under mpirun or as a plain process (the default)",
    "topology": "describe a graph and its weights without running anything",
    "compare": "a grid of runs: one table, one report",
    "scale": "strong and weak scaling over rank counts: one table, one report",
    "bench": "the cost of the neighbour exchange alone, over message sizes",
    "report": "write report.html again from the files of a run or a study",
    "doctor": "check the MPI set-up on every rank",
}
FAILED, BAD_INPUT, STOPPED = 1, 2, 3


def main(argv: Sequence[str] | None = None) -> int:
    if argv is None:  # the command is the whole program, so no caller is left with a held signal
        hold_the_stop_signal()
    threads.use_one_thread()
    # Loading the libraries makes many lasting objects, which the collector would search through
    # again and again, and once more at the exit.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    with forgiving_streams() as output:
        try:
            status = _run_command(list(sys.argv[1:] if argv is None else argv))
        except SystemExit as early_exit:  # from --help or --version
            output.flush()
            if early_exit.code or not output.fault:
                raise
            status = 0
        launch.prepare_to_exit()
        output.flush()
        if output.fault and not isinstance(output.fault, BrokenPipeError):  # as in `| head`
            sys.stderr.write(complaint(describe_fault(output.fault)))
        return status or (FAILED if output.fault else 0)


def _run_command(words: list[str]) -> int:
    reports = launch.reports_errors()
    try:
        # MPI starts even for a usage error. The other ranks then wait in MPI_Finalize, so the
        # launcher cannot kill rank 0 for their exit status before it has printed the error.
        comm = launch.launched_comm()
        reports = comm.Get_rank() == 0 if comm else reports
        return _dispatch(words, comm, reports)
    except (InputError, RunError, MemoryError) as error:
        launch.prepare_to_exit()
        if reports:
            sys.stderr.write(complaint(explain(error)))
        else:
            launch.wait_for_the_error_report()
        return BAD_INPUT if isinstance(error, InputError) else FAILED
    except KeyboardInterrupt:
        sys.stderr.write(complaint("interrupted"))
        return INTERRUPTED


def _dispatch(words: list[str], comm: object, reports: bool) -> int:
    from mpi_dopbc.cli.agreement import check_agreement

    # A usage error or --help may be one rank's alone, so it waits until the ranks have compared.
    ending: BaseException | None = None
    try:
        arguments = _parse(words, reports)
    except (InputError, SystemExit) as error:
        ending = error
    _log_to_standard_error(quiet=ending is None and arguments.quiet)
    with launch.open_world(comm) as world:
        check_agreement(world, words, _parse)
        if ending is None:
            return arguments.execute(arguments, world)
    raise ending


def _parse(words: list[str], reports: bool = False) -> argparse.Namespace:
    """Return the command's arguments, among which `execute` is its function."""
    from mpi_dopbc.cli.parser import Parser

    name, *options = words if words and not words[0].startswith("-") else ["run", *words]
    if name not in COMMANDS:
        raise unknown("command", name, COMMANDS)
    command = importlib.import_module(f"{__name__}.{name}")
    parser = Parser(name, COMMANDS, command.__doc__ or "", reports)
    command.configure(parser)
    parser.set_defaults(execute=command.execute)
    return parser.parse(options)


def _log_to_standard_error(quiet: bool) -> None:
    def label(record: logging.LogRecord) -> bool:
        record.label = "warning: " if record.levelno >= logging.WARNING else ""
        return True

    handler = logging.StreamHandler()
    handler.addFilter(label)
    handler.setFormatter(logging.Formatter("mpi_dopbc: %(label)s%(message)s"))
    log = logging.getLogger("mpi_dopbc")
    log.handlers, log.propagate = [handler], False
    log.setLevel(logging.WARNING if quiet else logging.INFO)
