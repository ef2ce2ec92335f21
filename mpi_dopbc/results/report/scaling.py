"""The page of a scaling study."""

from __future__ import annotations

from collections.abc import Sequence

from matplotlib.figure import Figure

from mpi_dopbc.results import scaling
from mpi_dopbc.results.report.charts.scaling import draw
from mpi_dopbc.results.report.page import render
from mpi_dopbc.results.report.reading import blaming
from mpi_dopbc.results.report.verdicts import Verdict
from mpi_dopbc.results.scaling import Row, ScalingFolder
from mpi_dopbc.wording import counted, duration

_SHAPE = {
    **dict.fromkeys(("status", "algorithm", "problem", "topology", "options", "library"), str),
    "reason": (str, None),
    "rounds": int,
    "repeats": int,
    "rows": [scaling.COLUMNS],
    "notes": [str],
}
_GOOD, _FAIR = 0.8, 0.5  # efficiencies


def scaling_page(folder: ScalingFolder) -> tuple[str, dict[str, Figure]]:
    """Return the page and its figures by name. Call it inside `house_style`."""
    study = folder.read(folder.summary, _SHAPE)
    with blaming(folder.summary):
        if not all(row["ranks"] > 0 < row["round_seconds"] for row in study["rows"]):
            raise ValueError("a row has no ranks or no time")
    series = scaling.by_kind(study["rows"])
    figures = draw(series)
    html = render(
        "scaling.html",
        {name: [figure] for name, figure in figures.items()},
        verdicts=judge(series),
        study=study,
        caveats=scaling.caveats(study),
        headings=scaling.HEADINGS,
        tables={kind: list(map(scaling.cells, rows)) for kind, rows in series.items()},
    )
    return html, figures


def judge(series: dict[str, list[Row]]) -> dict[str, Verdict]:
    """Return the answers that open the page. They rest on no oversubscribed row, if they can."""
    verdicts = {}
    for kind, rows in series.items():
        fair = [row for row in rows if not row["oversubscribed"]]
        verdicts[f"{kind.capitalize()} scaling"] = _efficiency(kind, fair)
    if rows := next(iter(series.values()), []):
        last = [row for row in rows if not row["oversubscribed"]][-1:] or rows[-1:]
        verdicts["Where does a round's time go?"] = _shares(*last)
    return verdicts


def _efficiency(kind: str, rows: Sequence[Row]) -> Verdict:
    if len(rows) < 2:
        return Verdict("Not measured", "It takes two timed rank counts with a core for each rank.")
    first, last = rows[0], rows[-1]
    efficiency = last["efficiency"]
    evidence = (
        f"A round takes {duration(first['round_seconds'])} on {counted(first['ranks'], 'rank')} "
        f"and {duration(last['round_seconds'])} on {last['ranks']:,}"
    )
    if kind == "weak":
        evidence += f", with {last['agents'] / first['agents']:.3g} times the agents"
    elif (best := min(rows, key=lambda row: row["round_seconds"])) is not last:
        evidence += f". It is quickest on {counted(best['ranks'], 'rank')}"
    return Verdict(
        f"{efficiency:.0%} efficient on {last['ranks']:,} ranks",
        f"{evidence}.",
        "good" if efficiency >= _GOOD else "mixed" if efficiency >= _FAIR else "bad",
    )


def _shares(row: Row) -> Verdict:
    shares = {name: row[f"{name}_share"] for name in scaling.SHARES}
    largest = max(shares, key=shares.__getitem__)
    listed = ", ".join(f"{name} {share:.0%}" for name, share in shares.items())
    where = counted(row["ranks"], "oversubscribed rank" if row["oversubscribed"] else "rank")
    return Verdict(f"The largest share is {largest}", f"On {where}: {listed}.")
