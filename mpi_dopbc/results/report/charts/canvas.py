"""What all charts share: their style, their sizes, and how they become files."""

from __future__ import annotations

import contextlib
import io
import warnings
from collections.abc import Iterator
from typing import Any

import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

COLUMN, PAGE = 3.5, 7.16  # inches: one column of a two-column paper, and both

# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, VERMILION, GREEN, ORANGE = "#0072b2", "#d55e00", "#009e73", "#e69f00"
PURPLE, SKY, BLACK, YELLOW = "#cc79a7", "#56b4e9", "#000000", "#f0e442"
PALETTE = (BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY, BLACK, YELLOW)
INK, GREY = "#1f2933", "#7b8794"
GUIDE: dict[str, Any] = {"color": GREY, "linestyle": (0, (4, 3)), "linewidth": 0.9, "zorder": 1.8}

_STYLE = {
    "font.size": 8,
    "font.sans-serif": ["DejaVu Sans"],  # comes with Matplotlib
    "text.color": INK,
    "axes.labelcolor": INK,
    "axes.edgecolor": GREY,
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#e4e7eb",
    "grid.linewidth": 0.5,
    **{f"{axis}tick.color": GREY for axis in "xy"},
    **{f"{axis}tick.labelcolor": INK for axis in "xy"},
    **{f"{axis}tick.labelsize": 7 for axis in "xy"},
    "lines.linewidth": 1.3,
    "lines.markersize": 4,
    "legend.fontsize": 7,
    "legend.frameon": False,
    "legend.columnspacing": 1.4,
    "figure.constrained_layout.use": True,
    "svg.fonttype": "none",  # text stays text, in whichever of the reader's fonts has the glyph
    "svg.hashsalt": "mpi_dopbc",
}
# Without a date, the same results give the same bytes. An SVG's few pixel layers are for screens.
_SAVING: dict[str, dict[str, Any]] = {
    "svg": {"dpi": 150, "metadata": {"Date": None}},
    "pdf": {"dpi": 300, "metadata": {"CreationDate": None}},
    "png": {"dpi": 300},
}


class PaperFigure(Figure):
    """A figure that a user may save or show outside `house_style`, and without pyplot."""

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with matplotlib.rc_context(
            {"pdf.fonttype": 42, "ps.fonttype": 42}
        ):  # publishers refuse Type 3
            super().savefig(*arguments, **options)

    def _repr_png_(self) -> bytes:
        file = io.BytesIO()
        self.savefig(file, format="png", dpi=130)
        return file.getvalue()


@contextlib.contextmanager
def house_style() -> Iterator[None]:
    """Draw and export inside this. The caller's own settings neither matter nor change."""
    with matplotlib.style.context(_STYLE, after_reset=True), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def panel(width: float, height: float, **properties: Any) -> tuple[Figure, Axes]:
    figure = PaperFigure((width, height))
    return figure, figure.add_subplot(**properties)


def legend_above(axes: Axes) -> None:
    """Put the legend in one row, where it can hide no data."""
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=4, borderaxespad=0, borderpad=0.2)


def printable(label: str, width: int) -> str:
    """Return a user's text on one short line, without what XML forbids or mathtext reads."""
    text = "".join(letter if letter.isprintable() else " " for letter in label)
    return (text if len(text) <= width else text[: width - 1] + "…").replace("$", r"\$")


def export(figure: Figure, file_format: str) -> bytes:
    file = io.BytesIO()
    figure.savefig(file, format=file_format, **_SAVING[file_format])
    return file.getvalue()
