"""What the report needs of a comparison's folder."""

from __future__ import annotations

import statistics
from dataclasses import dataclass
from functools import cached_property

from mpi_dopbc.files.writing import escape_formula
from mpi_dopbc.results.folder import ComparisonFolder, RunFolder
from mpi_dopbc.results.report.reading import (
    Curves,
    Number,
    Record,
    blaming,
    number_or_nan,
    read_curves,
    read_rows,
)
from mpi_dopbc.results.report.table import Names

_MEASURES = ("regret", "violation", "net_violation")
_GROUP = {
    "label": str,
    "options": {"algorithm": str},
    "seeds": int,
    "horizons": [
        dict.fromkeys(("rounds", "cost", "bytes", "loop_seconds", *_MEASURES), Number)
        | {"regret": (Number, None)}
    ],
    "slopes": dict.fromkeys(_MEASURES, ({"mean": Number, "spread": (Number, None)}, None)),
}
_SUMMARY = {
    "problem": str,
    "command": (str, None),
    "groups": [_GROUP],
    "skipped": [str],
    "failed": [str],
}
_OF_THE_INSTANCE = ("problem", "data", "data_columns", "param", "agents")


@dataclass(frozen=True)
class Comparison:
    summary: Record  # compare.json
    runs: list[Record]  # those that finished
    curves: dict[str, Curves]  # by run, for those whose folders are there

    @property
    def groups(self) -> list[Record]:
        return self.summary["groups"]

    @property
    def horizons(self) -> list[int]:
        return sorted({row["rounds"] for group in self.groups for row in group["horizons"]})

    @cached_property
    def names(self) -> Names:
        return Names(group["options"] for group in self.groups)

    @property
    def swept(self) -> list[str]:
        """The options in which the groups differ, other than the algorithm."""
        options = dict.fromkeys(name for group in self.groups for name in group["options"])
        return [
            name
            for name in options
            if name != "algorithm"
            and len({repr(group["options"].get(name)) for group in self.groups}) > 1
        ]

    @property
    def mixes_instances(self) -> bool:
        """Whether some groups face other costs and constraints than others do."""
        return any(name.partition(".")[0] in _OF_THE_INSTANCE for name in self.swept)

    def shows(self, measure: str) -> bool:
        """Whether any group has a value of it other than zero."""
        return any(row.get(measure) for group in self.groups for row in group["horizons"])

    def curves_of(self, group: Record) -> list[Curves]:
        """Return each seed's curves at the group's longest horizon, or none if any is missing."""
        runs = group["horizons"][-1]["runs"]
        return [self.curves[run] for run in runs] if set(runs) <= self.curves.keys() else []


def read_comparison(folder: ComparisonFolder) -> Comparison:
    summary = folder.read(folder.summary, _SUMMARY)
    groups = summary["groups"]
    with blaming(folder.summary):
        if not groups or not all(group["horizons"] for group in groups):
            raise ValueError("it lacks the results of its groups")
    rows = read_rows(folder.table, dict.fromkeys(("run", "status", "note"), str))
    runs = [row for row in rows if row["status"] == "finished"]
    if not all({"runs", "spread"} <= row.keys() for group in groups for row in group["horizons"]):
        _add_runs_and_spreads(groups, folder)
    places = {row["run"]: RunFolder(folder.runs / row["run"]) for row in runs}
    curves = {run: read_curves(place) for run, place in places.items() if place.rounds.exists()}
    return Comparison(summary, runs, curves)


def _add_runs_and_spreads(groups: list[Record], folder: ComparisonFolder) -> None:
    """Find in `compare.csv` what the first release left out of `compare.json`."""
    numbers = dict.fromkeys(("cost", "bytes", "loop_seconds", *_MEASURES), number_or_nan)
    texts = dict.fromkeys(("run", "rounds", *groups[0]["options"]), str)
    rows = list(read_rows(folder.table, {**texts, **numbers}))
    for group in groups:
        for horizon in group["horizons"]:
            options = group["options"] | {"rounds": horizon["rounds"]}
            cells = {
                name: "" if one is None else escape_formula(str(one))
                for name, one in options.items()
            }
            same = [row for row in rows if cells.items() <= row.items()]
            horizon["runs"] = [row["run"] for row in same]
            horizon["spread"] = {
                name: statistics.stdev(row[name] for row in same)
                for name in numbers
                if len(same) > 1 and horizon[name] is not None
            }
