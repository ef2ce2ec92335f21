"""Time the neighbour exchange over message sizes, and predict a round's time at a larger N or d.

The exchange is timed alone, for a latency and a bandwidth. Whole rounds of dopbc on the default
problem are timed for the rest. The fit is then tried on larger cases that it has not seen, and its
errors give each prediction an interval.

examples:
  mpirun -n 4 python -m mpi_dopbc bench
  mpirun -n 8 python -m mpi_dopbc bench --topology torus --agents 64 --sizes 64 4096 262144
  mpirun -n 8 python -m mpi_dopbc bench --predict-agents 512 --predict-dimension 10000 100000
"""

from __future__ import annotations

import argparse
from collections.abc import Iterator

from mpi_dopbc.cli.output import labelled, show
from mpi_dopbc.cli.parser import Parser, counts_in, given_options
from mpi_dopbc.comm.transport.world import World
from mpi_dopbc.settings import Settings, flag
from mpi_dopbc.studies.bench import SIZES, BenchOptions, Document, bench
from mpi_dopbc.validators import positive, read_value, whole
from mpi_dopbc.wording import columns, counted, duration, size

_LISTS = {
    "sizes": ("BYTES", f"of an agent's message (default: {SIZES[0]} to {SIZES[-1]}, in fours)"),
    "predict_agents": ("N", "predict for so many agents"),
    "predict_ranks": ("P", "on so many ranks (default: these, and more in proportion to N)"),
    "predict_dimension": ("D", "at this d (default: the default problem's own, for that N)"),
}


def configure(parser: Parser) -> None:
    parser.add_settings(
        ["topology", "topology_format", "largest_component", "agents", "seed", "window"]
    )
    group = parser.add_argument_group("bench")
    for name, (metavar, meaning) in _LISTS.items():
        group.add_argument(
            flag(name), action="extend", nargs="+", default=[], metavar=metavar, help=meaning
        )
    group.add_argument("--seconds", default=0.05, metavar="S", help="for a timing (default: 0.05)")
    group.add_argument("--repeats", default=3, metavar="K", help="of every timing (default: 3)")
    group.add_argument(
        "--check", action="store_true", help="also run the predicted cases, which may take long"
    )


def execute(arguments: argparse.Namespace, world: World) -> int:
    show(arguments, world, bench(world, *world.on_root(lambda: _read(arguments))), _lines)
    return 0


def _read(arguments: argparse.Namespace) -> tuple[BenchOptions, float, int]:
    options = BenchOptions(
        Settings(**given_options(arguments)),
        sizes=counts_in(arguments, "sizes") or SIZES,
        agents=counts_in(arguments, "predict_agents"),
        ranks=counts_in(arguments, "predict_ranks"),
        dimensions=counts_in(arguments, "predict_dimension"),
        check=arguments.check,
    )
    seconds = read_value("--seconds", arguments.seconds, positive)
    return options, seconds, read_value("--repeats", arguments.repeats, whole(1))


def _lines(found: Document) -> Iterator[str]:
    yield (
        f"{found['topology']}: {counted(found['agents'], 'agent')} on "
        f"{counted(found['ranks'], 'rank')} and {counted(found['hosts'], 'host')}"
    )
    if found["latency"] is None:
        yield labelled("exchange", "none in one process; start bench with mpirun to measure it")
    else:
        bandwidth = f"{size(found['bandwidth'])}/s" if found["bandwidth"] else "try larger --sizes"
        yield labelled("library", found["library"])
        yield labelled("latency", f"{duration(found['latency'])} for each message of a rank")
        yield labelled("bandwidth", f"{bandwidth} for a rank, each way at once")
    if found["oversubscribed"]:
        crowding = f"{found['ranks_per_core']:.3g} ranks a core"
        yield labelled("oversubscribed", f"{crowding}: these times are mostly waiting for a core")
    yield from _trials("Fitted", found["fitted"])
    yield from _trials("Held out of the fit, and then run", found["held_out"])
    yield from _predictions(found)
    if found["checked"]:
        yield from _trials("Predicted, and then run", found["checked"])


def _trials(title: str, trials: list[Document]) -> Iterator[str]:
    verdicts = {True: "within its interval", False: "OUTSIDE its interval", None: ""}
    rows = [
        [
            trial["quantity"],
            f"{trial['agents']:,}",
            f"{trial['dimension']:,}" if trial["quantity"] == "round" else "",
            size(trial["message_bytes"]),
            duration(trial["seconds"]),
            duration(trial["predicted_seconds"]),
            f"{trial['error']:+.0%}",
            verdicts[trial.get("within")],
        ]
        for trial in trials
    ]
    heads = ["", "N", "d", "message", "measured", "model", "error", ""]
    yield from _table(title, [heads, *rows], left=1)


def _predictions(found: Document) -> Iterator[str]:
    rows = [
        [
            *(f"{case[key]:,}" for key in ("agents", "dimension", "ranks")),
            _interval(case, "exchange_seconds") if case["ranks"] > 1 else "none",
            _interval(case, "round_seconds"),
            "*" if case["round_seconds_low"] is None else "",
        ]
        for case in found["predictions"]
    ]
    heads = ["N", "d", "ranks", "exchange", "whole round", ""]
    yield from _table("Predicted for dopbc on the default problem", [heads, *rows])
    yield "  An interval allows for the worst error above, and widens beyond the sizes timed."
    if any(row[-1] for row in rows):
        yield "  * Nothing like this was timed, so it has no interval. It assumes the same links"
        yield "    and ranks a core, and that rank 0's broadcast and gather take no longer."


def _interval(case: Document, key: str) -> str:
    if case[f"{key}_low"] is None:
        return f"roughly {duration(case[key])}"
    return f"{duration(case[f'{key}_low'])} to {duration(case[f'{key}_high'])}"


def _table(title: str, rows: list[list[str]], left: int = 0) -> list[str]:
    return ["", title, *(f"  {line}" for line in columns(rows, left))]
