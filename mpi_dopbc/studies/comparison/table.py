"""A row for each run, and from the rows the means and spreads over seeds and the slopes in T."""

from __future__ import annotations

import itertools
import statistics
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from mpi_dopbc.errors import InputError, NotApplicableError, RunError
from mpi_dopbc.results.measures import MEASURES, RUNNING
from mpi_dopbc.results.report.table import Names
from mpi_dopbc.settings import Settings
from mpi_dopbc.studies.comparison import AXES, SWEEPABLE

Row = dict[str, Any]
Outcome = Mapping[str, Any] | InputError | RunError  # a run's summary, or why it has none

# The columns of `compare.csv` that keep their places. Other options and measures follow them.
_FIRST_COLUMNS = (
    *AXES, "status", "regret", "violation", "net_violation", "cost", "hindsight_cost",
    "consensus_error", "sigma", "bytes", "loop_seconds", "messages", "ranks", "hindsight_status",
    "run", "note", "dynamic_regret", "path_length", "emulated_seconds", "delivered", "lost",
    "mean_age", "side_by_side", "problem",
)  # fmt: skip


def columns_of(cells: Iterable[Mapping[str, Any]]) -> list[str]:
    """Return the columns of `compare.csv`: those of every table, and the other options given."""
    options = (name for cell in cells for name in _options(cell))
    return list(dict.fromkeys([*_FIRST_COLUMNS, *options, *MEASURES]))


def _options(cell: Mapping[str, Any]) -> Row:
    given = {name: value for name, value in cell.items() if name.partition(".")[0] in SWEEPABLE}
    return {name: getattr(Settings, name) for name in (*AXES, "problem")} | given


def row_of(cell: Mapping[str, Any], outcome: Outcome, run: str) -> Row:
    """Return a run's row. Of several constraints, it has the one that is broken most."""
    row = _options(cell)
    if isinstance(outcome, NotApplicableError):
        return row | {"status": "skipped", "note": str(outcome)}
    if isinstance(outcome, Exception):
        return row | {"status": "failed", "run": run, "note": str(outcome)}
    row |= {
        name: outcome[name] for name in ("status", "agents", "rounds", "ranks", "hindsight_status")
    }
    row |= {name: measure.of(outcome) for name, measure in MEASURES.items()}
    return row | {"run": run, "note": "; ".join(outcome["warnings"])}


def summarise(rows: Sequence[Row], varying: Sequence[str]) -> list[dict[str, Any]]:
    """Return a group for each choice of the options that vary, other than horizon and seed.

    Where one seed failed the others are left out too, since a mean of the survivors would flatter.
    """
    names = [name for name in dict.fromkeys([*varying, "algorithm"]) if name not in AXES[-2:]]
    unseeded = [name for name in varying if name != "seed"]
    cells = _grouped(rows, lambda row: repr([row[name] for name in unseeded]))
    whole = (cell for cell in cells.values() if all(row["status"] == "finished" for row in cell))
    by_options = _grouped(itertools.chain(*whole), lambda row: repr([row[name] for name in names]))
    choices = [{name: members[0][name] for name in names} for members in by_options.values()]
    groups, naming = [], Names(choices)
    for options, members in zip(choices, by_options.values(), strict=True):
        by_horizon = sorted(_grouped(members, lambda row: row["rounds"]).items())
        by_seed = list(_grouped(members, lambda row: row["seed"]).values())
        groups.append(
            {
                "label": naming.label(options),
                "options": options,
                "seeds": len(by_seed),
                "horizons": [{"rounds": rounds} | _over_seeds(same) for rounds, same in by_horizon],
                "slopes": {name: slope(by_seed, name) for name in RUNNING},
            }
        )
    return groups


def slope(by_seed: Sequence[Sequence[Row]], name: str) -> dict[str, float | None] | None:
    """Return the mean over seeds of the least-squares slope of log value in log T, and its spread.

    There is none unless every value is positive: leaving the others out would bias it. The spread
    is the sample standard deviation, which needs two seeds.
    """
    fits = []
    for rows in by_seed:
        values = [row[name] for row in rows]
        if len(rows) < 2 or not all(value is not None and value > 0 for value in values):
            return None
        fits.append(np.polyfit(np.log([row["rounds"] for row in rows]), np.log(values), 1)[0])
    spread = float(np.std(fits, ddof=1)) if len(fits) > 1 else None
    return {"mean": float(np.mean(fits)), "spread": spread}


def _grouped(rows: Iterable[Row], key: Callable[[Row], Hashable]) -> dict[Any, list[Row]]:
    groups = defaultdict(list)
    for row in rows:
        groups[key(row)].append(row)
    return groups


def _over_seeds(rows: Sequence[Row]) -> dict[str, Any]:
    """Return the means, and under `spread` the sample standard deviations if there are any."""
    values = {name: [row[name] for row in rows] for name in MEASURES}
    known = {name: column for name, column in values.items() if None not in column}
    return {name: float(np.mean(known[name])) if name in known else None for name in MEASURES} | {
        "spread": {name: statistics.stdev(known[name]) for name in known if len(rows) > 1},
        "runs": [row.get("run") for row in rows],
        "side_by_side": any(row.get("side_by_side") for row in rows),
    }
