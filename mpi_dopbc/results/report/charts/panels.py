"""A chart of several panels, which a paper sets side by side and a narrow page one by one."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mpi_dopbc.results.report.charts.canvas import COLUMN, PAGE, PaperFigure, printable
from mpi_dopbc.results.report.charts.key import Key

Panel = Callable[[Axes], None]

UNITS = {
    "regret": "f",
    "dynamic_regret": "f",
    "cost": "f",
    "violation": "g",
    "net_violation": "g",
}


def axis_label(measure: str) -> str:
    return f"{measure.replace('_', ' ')} (units of {UNITS[measure]})"


@dataclass(frozen=True)
class Chart:
    rows: Sequence[tuple[str, Sequence[Panel]]]  # each with its title, which may be empty
    key: Key | None
    height: float = 2.2  # inches, of a row
    guide: str | None = None  # the label of the dashed guide, if there is one

    def whole(self) -> Figure:
        """Return one figure with all the panels."""
        return self._figure(self.rows)

    def pieces(self) -> list[Figure]:
        """Return a figure for each panel, one column wide."""
        return [self._figure([(title, [panel])]) for title, row in self.rows for panel in row]

    def _figure(self, rows: Sequence[tuple[str, Sequence[Panel]]]) -> Figure:
        across = max(len(row) for _, row in rows)
        figure = PaperFigure((PAGE if across > 1 else COLUMN, self.height * len(rows)))
        grid = figure.add_gridspec(len(rows), across, wspace=0.05)
        for down, (title, row) in enumerate(rows):
            for place, panel in enumerate(row):
                axes = figure.add_subplot(grid[down, place])
                panel(axes)
                if title:
                    axes.set_title(printable(title, 40), size=8)
        if self.key:
            self.key.add_to(figure, self.guide)
        return figure
