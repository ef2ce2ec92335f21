"""Write a folder's `report.html`, and on request its figures as files."""

from __future__ import annotations

from pathlib import Path

from mpi_dopbc.errors import InputError
from mpi_dopbc.files.atomic import replacing
from mpi_dopbc.report.charts import canvas, groups, network, ranks, rounds
from mpi_dopbc.report.comparison import read_comparison
from mpi_dopbc.report.page import Page
from mpi_dopbc.report.run import read_run
from mpi_dopbc.report.verdicts.of_comparison import judge_comparison
from mpi_dopbc.report.verdicts.of_run import judge_run
from mpi_dopbc.results.folder import ComparisonFolder, Folder, RunFolder


def write_report(folder: Path, figure_format: str | None = None) -> list[Path]:
    """Write the report, and with a format each figure in `figures/`. Return them, report first."""
    with canvas.house_style():
        page = _page(folder)
        files = {Folder(folder).report: page.html().encode(errors="replace")}
        if figure_format:
            for name, figure in page.figures.items():
                path = folder / "figures" / f"{name}.{figure_format}"
                files[path] = canvas.export(figure, figure_format)
    for path, content in files.items():
        _save(path, content)
    return list(files)


def _page(folder: Path) -> Page:
    run, comparison = RunFolder(folder), ComparisonFolder(folder)
    if run.summary.exists():
        return _run_page(run)
    if comparison.summary.exists():
        return _comparison_page(comparison)
    if run.settings.exists():
        raise InputError(f"the run in {folder} is not finished; go on with run --resume")
    if comparison.grid.exists():
        raise InputError(f"the comparison in {folder} is not finished; go on with compare --resume")
    if folder.is_dir():
        raise InputError(
            f"{folder} has neither a run's {run.summary.name} nor a comparison's "
            f"{comparison.summary.name}"
        )
    raise InputError(f"{folder} {'is not a folder' if folder.exists() else 'does not exist'}")


def _run_page(folder: RunFolder) -> Page:
    run = read_run(folder)
    drawing = network.draw(run.network)
    figures = rounds.draw(run) | {"network": drawing.figure, "time": ranks.draw(run.ranks)}
    return Page("run.html", judge_run(run), figures, {"run": run, "drawing": drawing})


def _comparison_page(folder: ComparisonFolder) -> Page:
    comparison = read_comparison(folder)
    facts = {"comparison": comparison, "most_drawn": groups.MOST_DRAWN}
    return Page("comparison.html", judge_comparison(comparison), groups.draw(comparison), facts)


def _save(path: Path, content: bytes) -> None:
    try:
        path.parent.mkdir(exist_ok=True)
        with replacing(path, binary=True) as file:
            file.write(content)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from error
