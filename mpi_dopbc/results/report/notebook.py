"""How a run's and a comparison's results show themselves in a notebook."""

from __future__ import annotations

from mpi_dopbc.arrays import milestones
from mpi_dopbc.results.report.charts import canvas, rounds
from mpi_dopbc.results.report.charts.comparison import plan
from mpi_dopbc.results.report.comparison import Comparison
from mpi_dopbc.results.report.curves import Curves
from mpi_dopbc.results.report.page import render
from mpi_dopbc.results.report.reading import Record
from mpi_dopbc.results.report.table import tabulate

_CHARTS = ("regret", "dynamic_regret", "violation")


def show_run(summary: Record, series: Curves | None) -> str:
    """Return the main numbers, and with all the columns of `rounds.csv` the main curves."""
    with canvas.house_style():
        figures = {}
        if series:
            kept = milestones(summary["rounds"]) - 1
            few = {name: column[kept] for name, column in series.items()}
            figures = rounds.draw(few, summary, only=_CHARTS)
        return render("run_cell.html", {"curves": list(figures.values())}, summary=summary)


def show_comparison(comparison: Comparison) -> str:
    """Return the table, and the curves against the rounds."""
    with canvas.house_style():
        chart = plan(comparison).get("rounds")
        figures = {"curves": chart.pieces() if chart else []}
        table = tabulate(comparison.groups)
        return render("comparison_cell.html", figures, summary=comparison.summary, table=table)
