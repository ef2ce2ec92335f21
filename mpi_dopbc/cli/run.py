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
from collections.abc import Iterator

from mpi_dopbc.cli import STOPPED
from mpi_dopbc.cli.output import columns, labelled, results_line, show, users_output
from mpi_dopbc.cli.parser import Parser, given_options
from mpi_dopbc.engine.stopping import Stopper
from mpi_dopbc.runner import execute as runner
from mpi_dopbc.settings import OPTIONS
from mpi_dopbc.setup.job import Job
from mpi_dopbc.transport.world import World
from mpi_dopbc.wording import counted, duration, figure, size


def configure(parser: Parser) -> None:
    parser.add_config()
    parser.add_settings(OPTIONS)


def execute(arguments: argparse.Namespace, world: World) -> int:
    options = world.on_root(lambda: given_options(arguments))
    with Stopper(options.get("max_seconds")) as stopper, users_output(arguments):
        summary = runner.execute(world, Job(options), stopper)
    if summary["status"] == "stopped":
        show(arguments, world, summary, _stopped_lines)
        return STOPPED
    show(arguments, world, summary, _lines)
    return 0


def _stopped_lines(summary: runner.Summary) -> Iterator[str]:
    if summary["round"] is None:
        saved = f"To go on:\n  {summary['resume']}" if summary["resume"] else "Nothing was saved."
        yield f"Stopped by {summary['reason']} during the set-up, before any round. {saved}"
        return
    progress = f"after round {summary['round']:,} of {summary['rounds']:,}"
    yield f"Stopped by {summary['reason']} {progress}, and saved. To go on:"
    yield f"  {summary['resume']}"
    if summary["round"] == summary["rounds"]:
        yield "Only the hindsight solve is left, which --no-hindsight would skip."


def _lines(s: runner.Summary) -> Iterator[str]:
    graph = s["topology"]
    yield f"{s['algorithm']} on {s['problem']}: {counted(s['agents'], 'agent')} on " + (
        f"{counted(s['ranks'], 'rank')}, {counted(s['rounds'], 'round')}, "
        f"d = {s['dimension']}, m = {s['constraints']}"
    )
    yield labelled(
        "network",
        f"{graph['name']}, {counted(graph['edges'], 'edge')}, {graph['weights']} weights, "
        f"sigma {graph['sigma']:.6g}",
    )
    yield labelled("step", _step(s))
    yield from (labelled("note", note) for note in s["notes"])
    yield ""
    yield from _outcome(s)
    yield ""
    yield from _overhead(s)
    yield results_line(s["folder"])


def _step(s: runner.Summary) -> str:
    step = s["step"]
    if step["scale"] is None:
        return "the algorithm's own"
    decay = {"constant": "T", "decaying": "t"}.get(step["rule"])
    factor = f" {decay}^-{step['exponent']:g}" if decay else ""
    text = f"{step['rule']}, primal {step['scale']:.4g}{factor}"
    if s["constraints"]:
        text += f", dual scale {step['dual_scale']:.4g}"
        text += f", dual at most {step['dual_max']:.4g}" if step["dual_max"] else ""
    return text


def _outcome(s: runner.Summary) -> Iterator[str]:
    yield labelled("cost", figure(s["cost"]))
    if s["regret"] is None:
        yield labelled("regret", f"none ({s['hindsight_status']})")
    else:
        verdict = f"{s['hindsight_solver']}: {s['hindsight_status']}"
        yield labelled("hindsight cost", f"{figure(s['hindsight_cost'])} ({verdict})")
        yield labelled("regret", figure(s["regret"]))
    trend = {"up to round": [f"{row['round']:,}" for row in s["averages"]]}
    if s["regret"] is not None:
        trend["regret"] = [f"{row['regret']:.4g}" for row in s["averages"]]
    if s["constraints"]:
        worst = f" (the worst of {s['constraints']})" if s["constraints"] > 1 else ""
        yield labelled("violation", f"{figure(max(s['violation']))} = sum of [g]+{worst}")
        yield labelled("net violation", f"{figure(max(s['net_violation']))} = [sum of g]+")
        trend["violation"] = [f"{row['violation']:.4g}" for row in s["averages"]]
    if len(trend) > 1:
        table = columns([[name, *cells] for name, cells in trend.items()], left=1)
        yield from (labelled("" if i else "average", line) for i, line in enumerate(table))


def _overhead(s: runner.Summary) -> Iterator[str]:
    traffic, timing = s["communication"], s["timing"]
    yield labelled(
        "neighbours",
        f"{size(traffic['bytes'])} in {counted(traffic['messages'], 'message')}; actions and duals "
        f"alone would be {size(traffic['decision_sharing_bytes'])}",
    )
    seconds = timing["loop_seconds"]
    loop = f"{duration(seconds)}, {duration(seconds / s['rounds'])} a round"
    if s["ranks"] > 1:
        between_hosts = traffic["host_bytes"] + traffic["environment_host_bytes"]
        yield labelled(
            "through MPI",
            f"{size(traffic['mpi_bytes'])}, and {size(traffic['environment_bytes'])} for the "
            "environment"
            + (f"; {size(between_hosts)} between hosts" if timing["hosts"] > 1 else ""),
        )
        loop += f"; {timing['communication_share']:.0%} communicating (posting and waiting)"
    yield labelled("time", loop)
    if timing["oversubscribed"]:
        crowding = f"{timing['ranks_per_core']:.3g} ranks a core"
        yield labelled("", f"oversubscribed ({crowding}): waiting is mostly for a core")
    if timing["virtual_seconds"] is not None:
        yield labelled("emulated time", f"{duration(timing['virtual_seconds'])} on those links")
