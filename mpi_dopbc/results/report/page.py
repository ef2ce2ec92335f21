"""A template and what fills it, as HTML that needs no other file."""

from __future__ import annotations

import base64
from collections.abc import Mapping, Sequence
from typing import Any

import jinja2
from matplotlib.figure import Figure

from mpi_dopbc import wording
from mpi_dopbc.results.overhead import PHASES
from mpi_dopbc.results.report.charts.canvas import COLUMN, export
from mpi_dopbc.results.report.table import SIDE_BY_SIDE
from mpi_dopbc.version import __version__


def render(template: str, figures: Mapping[str, Sequence[Figure]], **facts: Any) -> str:
    """Fill a template. It gets `images`, with the one or more images of each chart."""
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        lstrip_blocks=True,
    )
    for phrase in (wording.counted, wording.duration, wording.figure, wording.size):
        templates.filters[phrase.__name__] = phrase
    templates.filters["whole"] = "{:,}".format
    images = {name: list(map(_image, pieces)) for name, pieces in figures.items()}
    constants = {"phases": PHASES, "side_by_side": SIDE_BY_SIDE, "version": __version__}
    return templates.get_template(template).render(facts | constants, images=images)


def _image(figure: Figure) -> dict[str, Any]:
    """As an image, an SVG can neither run a script nor fetch, and keeps its ids to itself."""
    encoded = base64.b64encode(export(figure, "svg")).decode()
    return {"url": f"data:image/svg+xml;base64,{encoded}", "wide": figure.get_figwidth() > COLUMN}
