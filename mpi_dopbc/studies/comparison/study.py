"""`Study`, which `mpi_dopbc.compare` returns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpi_dopbc.arrays import Floats
from mpi_dopbc.results.report.comparison import Comparison
from mpi_dopbc.results.report.table import tabulate

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """A finished comparison. It needs no folder, and every rank has all of it."""

    rows: list[dict[str, Any]]
    """A dictionary for each run, with the columns of `compare.csv`; None is an empty cell."""
    curves: list[dict[str, Floats] | None]
    """For each row, its running totals at up to 501 rounds, or None if it did not finish."""
    summary: dict[str, Any]
    """The contents of `compare.json`, with the means, spreads and slopes of the groups."""
    folder: Path | None
    """The comparison's folder, if `out` or `resume` named one."""

    @cached_property
    def figures(self) -> dict[str, Figure]:
        """The Matplotlib figures by name, such as "rounds". They are drawn once, on first use."""
        from mpi_dopbc.results.report.charts.canvas import house_style
        from mpi_dopbc.results.report.charts.comparison import plan

        with house_style():
            return {name: chart.whole() for name, chart in plan(self._comparison()).items()}

    def latex(self, path: str | Path | None = None, columns: Sequence[str] | None = None) -> str:
        """Return the table of means and standard deviations as a LaTeX `tabular`.

        Args:
            path: A file to write it to as well.
            columns: The measures to show, such as `["regret", "violation"]`. The default is the
                regrets, the violations, the bytes and the times.
        """
        text = tabulate(self.summary, columns).latex()
        if path is not None:
            Path(path).write_text(text, encoding="utf-8")
        return text

    def __repr__(self) -> str:
        table = tabulate(self.summary)
        title = f"{self.summary['problem']}, {table.meaning}"
        return "\n".join([title, *table.text(), *table.left_out])

    def _repr_html_(self) -> str:
        from mpi_dopbc.results.report.write import show_comparison

        return show_comparison(self._comparison())

    def _comparison(self) -> Comparison:
        done = [pair for pair in zip(self.rows, self.curves, strict=True) if pair[1]]
        curves = {row["run"]: curves for row, curves in done if curves}
        return Comparison(self.summary, [row for row, _ in done], curves)
