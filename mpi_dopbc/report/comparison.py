"""What the report needs of a comparison's folder."""

from __future__ import annotations

from dataclasses import dataclass

from mpi_dopbc.report.reading import Number, Record, blaming, read_rows
from mpi_dopbc.results.folder import ComparisonFolder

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
_SUMMARY = {"problem": str, "command": str, "groups": [_GROUP], "skipped": [str], "failed": [str]}


@dataclass(frozen=True)
class Comparison:
    summary: Record
    runs: list[Record]  # those that finished
    measures = _MEASURES

    @property
    def groups(self) -> list[Record]:
        return self.summary["groups"]

    @property
    def horizons(self) -> list[int]:
        return sorted({row["rounds"] for group in self.groups for row in group["horizons"]})

    def shows(self, measure: str) -> bool:
        """Whether any group has a value of it other than zero."""
        return any(row[measure] for group in self.groups for row in group["horizons"])


def read_comparison(folder: ComparisonFolder) -> Comparison:
    summary = folder.read(folder.summary, _SUMMARY)
    with blaming(folder.summary):
        if not summary["groups"] or not all(group["horizons"] for group in summary["groups"]):
            raise ValueError("it lacks the results of its groups")
    rows = read_rows(folder.table, dict.fromkeys(("run", "status", "note"), str))
    return Comparison(summary, [row for row in rows if row["status"] == "finished"])
