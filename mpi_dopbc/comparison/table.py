"""A row for each run, and from the rows the means over seeds and the log-log slopes in T."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from mpi_dopbc.comparison import AXES
from mpi_dopbc.errors import NotApplicableError, RunError
from mpi_dopbc.settings import Settings

Row = dict[str, Any]

SLOPES = ("regret", "violation", "net_violation")
MEANS = (*SLOPES, "cost", "hindsight_cost", "consensus_error", "sigma", "bytes", "loop_seconds")
COLUMNS = (*AXES, "status", *MEANS, "messages", "ranks", "hindsight_status", "run", "note")


def row_of(
    cell: Mapping[str, Any], outcome: Mapping[str, Any] | NotApplicableError | RunError, run: str
) -> Row:
    """Return a run's row. Of several constraints, it has the one that is broken most."""
    row = {name: cell.get(name, getattr(Settings, name)) for name in AXES}
    if isinstance(outcome, NotApplicableError):
        return row | {"status": "skipped", "note": str(outcome)}
    if isinstance(outcome, RunError):
        return row | {"status": "failed", "run": run, "note": str(outcome)}
    copied = ("status", "agents", "rounds", "ranks", "regret", "cost", "hindsight_cost")
    return (
        row
        | {name: outcome[name] for name in copied}
        | {
            "violation": max(outcome["violation"], default=0.0),
            "net_violation": max(outcome["net_violation"], default=0.0),
            "consensus_error": (outcome["consensus_error"] or {}).get("mean"),
            "sigma": outcome["topology"]["sigma"],
            "bytes": outcome["communication"]["bytes"],
            "messages": outcome["communication"]["messages"],
            "loop_seconds": outcome["timing"]["loop_seconds"],
            "run": run,
            "note": "; ".join(outcome["warnings"]),
            "hindsight_status": outcome["hindsight_status"],
        }
    )


def summarise(rows: Sequence[Row], varying: Sequence[str]) -> list[dict[str, Any]]:
    """Return a group for each choice of the options that vary, other than horizon and seed.

    Where one seed failed the others are left out too, since a mean of the survivors would flatter.
    """
    names = [name for name in AXES[:-2] if name in varying or name == "algorithm"]
    cells = _grouped(rows, lambda row: tuple(row[name] for name in varying if name != "seed"))
    whole = (cell for cell in cells.values() if all(row["status"] == "finished" for row in cell))
    finished = list(itertools.chain(*whole))
    short = _shortened({row["topology"] for row in finished})
    groups = []
    for key, members in _grouped(finished, lambda row: tuple(row[name] for name in names)).items():
        options = dict(zip(names, key, strict=True))
        by_horizon = sorted(_grouped(members, lambda row: row["rounds"]).items())
        by_seed = list(_grouped(members, lambda row: row["seed"]).values())
        groups.append(
            {
                "label": _label(options, short),
                "options": options,
                "seeds": len(by_seed),
                "horizons": [
                    {"rounds": rounds} | {name: _mean(same, name) for name in MEANS}
                    for rounds, same in by_horizon
                ],
                "slopes": {name: slope(by_seed, name) for name in SLOPES},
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


def _mean(rows: Sequence[Row], name: str) -> float | None:
    values = [row[name] for row in rows]
    return None if None in values else float(np.mean(values))


def _shortened(paths: set[str]) -> dict[str, str]:
    """Return the last few parts of each path: as few as keep them all apart."""
    for parts in itertools.count(1):
        short = {path: "/".join(path.split("/")[-parts:]) for path in paths}
        if len(set(short.values())) == len(paths):
            break
    return short


def _label(options: Mapping[str, Any], short: Mapping[str, str]) -> str:
    symbols = {
        "agents": "N=",
        "step_exponent": "c=",
        "step_scale": "s=",
        "link_failure": "p=",
        "trigger": "trigger=",
    }
    others = (
        symbols.get(name, "") + str(short.get(value, value))
        for name, value in options.items()
        if name != "algorithm" and value is not None
    )
    return " ".join([options["algorithm"], *others])
