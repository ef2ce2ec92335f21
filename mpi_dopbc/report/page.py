"""A template and what fills it, as one HTML document that needs no other file."""

from __future__ import annotations

import base64
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jinja2
from matplotlib.figure import Figure

from mpi_dopbc import wording
from mpi_dopbc.report.charts.canvas import COLUMN, export
from mpi_dopbc.report.verdicts import Verdict
from mpi_dopbc.results.measurements import PHASES
from mpi_dopbc.version import __version__


@dataclass(frozen=True)
class Page:
    template: str
    verdicts: Mapping[str, Verdict]  # by question
    figures: Mapping[str, Figure]
    facts: Mapping[str, Any]

    def html(self) -> str:
        templates = jinja2.Environment(
            loader=jinja2.PackageLoader(__package__),
            autoescape=True,
            undefined=jinja2.StrictUndefined,
            lstrip_blocks=True,
        )
        for phrase in (wording.counted, wording.duration, wording.figure, wording.size):
            templates.filters[phrase.__name__] = phrase
        templates.filters["whole"] = "{:,}".format
        images = {name: _image(figure) for name, figure in self.figures.items()}
        return templates.get_template(self.template).render(
            self.facts, verdicts=self.verdicts, images=images, phases=PHASES, version=__version__
        )


def _image(figure: Figure) -> dict[str, Any]:
    """As an image, an SVG can neither run a script nor fetch, and keeps its ids to itself."""
    encoded = base64.b64encode(export(figure, "svg")).decode()
    return {"url": f"data:image/svg+xml;base64,{encoded}", "wide": figure.get_figwidth() > COLUMN}
