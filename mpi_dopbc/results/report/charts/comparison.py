"""Which charts a comparison has. Each has a panel for each measure, and a row for each problem."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial

from mpi_dopbc.results.report.charts import bands, groups, sweeps
from mpi_dopbc.results.report.charts.key import Key
from mpi_dopbc.results.report.charts.panels import Chart, Panel
from mpi_dopbc.results.report.comparison import Comparison
from mpi_dopbc.results.report.reading import Record

MOST_DRAWN = 48
_CURVES = {"rounds": "round", "traffic": "bytes", "emulated_time": "emulated_seconds"}


def sweep_name(option: str) -> str:
    """Return the name of the chart against a swept option, which is also that of its file."""
    return "by_" + re.sub(r"[^\w.-]", "_", option)


def plan(comparison: Comparison) -> dict[str, Chart]:
    """Return the charts by name. None is drawn yet."""
    drawn, names = comparison.groups[:MOST_DRAWN], comparison.names
    key, by_problem = Key(drawn, names, ["problem"]), defaultdict(list)
    for group in drawn:
        problem = group["options"].get("problem")
        by_problem[names.value("problem", problem) if problem else ""].append(group)

    def rows(
        panel: Callable[[list[Record], str], Panel | None], measures: Sequence[str]
    ) -> list[tuple[str, list[Panel]]]:
        """Return each problem's panels, given the panel of some groups for one measure."""
        every = (
            (title, [made for measure in measures if (made := panel(some, measure))])
            for title, some in by_problem.items()
        )
        return [(title, row) for title, row in every if row]

    def curves(along: str, some: list[Record], measure: str) -> Panel | None:
        lines = [(group, comparison.curves_of(group)) for group in some]
        lines = [line for line in lines if bands.is_drawn(line[1], along, measure)]
        panel = partial(bands.draw, lines=lines, key=key, along=along, measure=measure)
        return panel if lines else None

    def totals(draw: Callable[..., None], key: Key, some: list[Record], measure: str) -> Panel:
        return partial(draw, groups=some, key=key, measure=measure)

    def sweep(option: str, key: Key, some: list[Record], measure: str) -> Panel | None:
        if "." in option and all(group["options"].get(option) is None for group in some):
            return None  # this problem does not take the key
        return totals(partial(sweeps.draw, names=names, option=option), key, some, measure)

    shown = list(filter(comparison.shows, ("regret", "dynamic_regret", "violation")))
    outcomes = shown if "regret" in shown else ["cost", *shown]
    charts = {name: Chart(rows(partial(curves, x), shown), key) for name, x in _CURVES.items()}
    for option in comparison.swept:
        if option != "problem":
            others = Key(drawn, names, ["problem", option])
            charts[sweep_name(option)] = Chart(
                rows(partial(sweep, option, others), outcomes), others
            )
    if any(len(group["horizons"]) > 1 for group in drawn):
        growing = [*shown, *filter(comparison.shows, ["net_violation"])]
        fitted = [name for name in growing if any(group["slopes"].get(name) for group in drawn)]
        height = 0.8 + 0.16 * max(map(len, by_problem.values()))
        charts["growth"] = Chart(
            rows(partial(totals, groups.growth, key), growing), key, guide="∝ √T"
        )
        charts["slopes"] = Chart(rows(partial(totals, groups.slopes, key), fitted), None, height)
    charts["bytes"] = Chart(rows(partial(totals, groups.against_bytes, key), outcomes), key)
    return {name: chart for name, chart in charts.items() if chart.rows}
