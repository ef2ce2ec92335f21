"""`report.html`, from a folder's files alone: read them, draw charts, and fill a template."""

from __future__ import annotations

import logging
from pathlib import Path

from mpi_dopbc.errors import explain

log = logging.getLogger(__name__)


def try_report(path: Path) -> None:
    """Write a report without letting its failure cost the results. Matplotlib loads only now."""
    try:
        from mpi_dopbc.results.report.write import write_report

        write_report(path)
    except Exception as error:
        cause = explain(error)
        log.error("no report was written (%s). The results are whole; try `report %s`", cause, path)
