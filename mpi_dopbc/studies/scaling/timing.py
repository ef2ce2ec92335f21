"""Time one point of a study on the first few ranks, while the others sleep."""

from __future__ import annotations

from collections.abc import Sequence

from mpi_dopbc.comm.transport.world import World
from mpi_dopbc.errors import InputError, RunError
from mpi_dopbc.results.measurements import PHASES, RankFigures
from mpi_dopbc.results.scaling import Timing
from mpi_dopbc.runner.stopping import Stopper
from mpi_dopbc.settings import Settings
from mpi_dopbc.studies.bench.dry_run import DryRun
from mpi_dopbc.studies.scaling.design import Point


def time_point(world: World, point: Point, settings: Settings, stopper: Stopper) -> Timing | None:
    """Return the timing on every rank, or None if the stopper cut the run short.

    An InputError or a RunError is raised on every rank, including those that slept.
    """
    run, fault = DryRun(stopper), None
    with world.first(point.ranks) as part:
        if part:
            part.stall_seconds = settings.stall_seconds
            try:
                run.play(part, lambda: point.set_up(settings))
            except (InputError, RunError) as error:  # the sleepers must be woken before it leaves
                fault = error

    def conclude() -> Timing | None:
        if fault:
            raise fault
        plan, figures = run.setup.plan, run.figures
        if part is None or figures[0].rounds < plan.horizon:
            return None
        return Timing(
            hosts=len(set(part.hosts)),
            ranks_per_core=part.crowding,
            dimension=plan.model.dimension,
            mpi_bytes=sum(sum(one.sent.values()) for one in figures) / plan.horizon,
            **split_round(figures),
        )

    return world.on_root(conclude)


def split_round(figures: Sequence[RankFigures]) -> dict[str, float]:
    """Return the slowest rank's seconds a round, and the shares of that which an average rank has.

    A rank that ends sooner has nothing left to wait for but rank 0's scoring, so the environment's
    share is whatever the other two leave.
    """
    total = max(sum(one.timing[f"{phase}_seconds"] for phase in PHASES) for one in figures)

    def share(*phases: str) -> float:
        seconds = sum(one.timing[f"{phase}_seconds"] for one in figures for phase in phases)
        return seconds / len(figures) / total

    compute, neighbours = share("compute"), share("posting", "waiting")
    return {
        "round_seconds": total / figures[0].timing["timed_rounds"],
        "compute_share": compute,
        "neighbours_share": neighbours,
        "environment_share": 1 - compute - neighbours,
    }
