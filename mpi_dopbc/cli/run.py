"""Distributed online primal-dual optimisation with belief consensus, one MPI rank an agent.

examples:
  mpirun -n 16 python -m mpi_dopbc
  mpirun -n 11 python -m mpi_dopbc --topology zoo:Abilene --latency links
  python -m mpi_dopbc --problem routing --topology sndlib:geant --algorithm relay
  python -m mpi_dopbc --problem mine.py:Mine --param limit=2 -T 10000
  mpirun -n 8 python -m mpi_dopbc --resume runs/my-run

exit status: 0 done, 1 failed, 2 bad usage or input, 3 stopped early and saved
"""

from __future__ import annotations

import argparse

from mpi_dopbc.cli import STOPPED, summary_lines
from mpi_dopbc.cli.output import show, users_output
from mpi_dopbc.cli.parser import Parser, given_options
from mpi_dopbc.comm.transport.world import World
from mpi_dopbc.runner import launch as runner
from mpi_dopbc.runner.job import Job
from mpi_dopbc.runner.stopping import Stopper
from mpi_dopbc.settings import OPTIONS


def configure(parser: Parser) -> None:
    parser.add_config()
    parser.add_settings(OPTIONS)


def execute(arguments: argparse.Namespace, world: World) -> int:
    options = world.on_root(lambda: given_options(arguments))
    with Stopper(options.get("max_seconds")) as stopper, users_output(arguments):
        summary = runner.execute(world, Job(options), stopper)
    if summary["status"] == "stopped":
        show(arguments, world, summary, summary_lines.of_stopped)
        return STOPPED
    show(arguments, world, summary, summary_lines.of_finished)
    return 0
