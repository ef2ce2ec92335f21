"""Which runs a scaling study times.

Strong scaling plays the same run on every number of ranks. Weak scaling is to keep a rank's work
the same, and that work is its agents times the d numbers of a belief. Since d usually grows with
N, it is not enough to give every rank as many agents: d must be held too.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from mpi_dopbc.errors import InputError
from mpi_dopbc.results.scaling import KINDS
from mpi_dopbc.runner.job import Job
from mpi_dopbc.settings import DEFAULT_AGENTS, Settings
from mpi_dopbc.studies.bench.dry_run import SAMPLE_EVERY

if TYPE_CHECKING:
    from mpi_dopbc.runner.setup import Setup

_WITH_BLOCKS = ("least-squares", "tracking")  # in which d is N times the parameter `block`


@dataclass(frozen=True)
class Request:
    settings: Settings  # of the run on the most ranks
    ranks: Sequence[int] = ()  # by default the powers of two, and all that were launched
    kinds: Sequence[str] = KINDS
    repeats: int = 3


@dataclass(frozen=True)
class Point:
    """One run to time. The two kinds of scaling share the one on the most ranks."""

    ranks: int
    agents: int
    block: int | None = None  # in place of the user's, to hold d

    def set_up(self, settings: Settings) -> Setup:
        from mpi_dopbc.runner.setup import set_up  # only rank 0 pays for NetworkX

        param = settings.param | ({"block": self.block} if self.block else {})
        sized = dataclasses.replace(settings, agents=self.agents, param=param)
        setup = set_up(sized, Job({}), self.ranks)
        # A short run would sample its diagnostics in every round, and so time mostly those.
        every = settings.sample_every or max(setup.plan.sample_every, SAMPLE_EVERY)
        return dataclasses.replace(setup, plan=dataclasses.replace(setup.plan, sample_every=every))


@dataclass(frozen=True)
class Design:
    series: dict[str, list[Point]]  # by the kind of scaling, from the fewest ranks to the most
    facts: dict[str, object]  # of the run on the most ranks
    notes: list[str]

    @property
    def points(self) -> list[Point]:
        """Each point once. The most ranks come first, as a study that is cut short needs them."""
        distinct = dict.fromkeys(point for points in self.series.values() for point in points)
        return sorted(distinct, key=lambda point: -point.ranks)


def design(request: Request, launched: int) -> Design:
    """Set the largest run up once, which checks the options, and derive the others from it."""
    from mpi_dopbc.runner.setup import set_up

    settings, most = request.settings, max(request.ranks, default=launched)
    if most > launched:
        raise InputError(
            f"--ranks asks for {most}, but the job has {launched}; launch it with mpirun -n {most}"
        )
    if most == 1:
        raise InputError("a scaling study needs several ranks; launch it with mpirun -n 2 or more")
    largest = set_up(settings, Job({}, default_agents=DEFAULT_AGENTS * most), most)
    topology, notes = largest.instance.topology, list(largest.notes)
    if (agents := topology.size) < most:
        if request.ranks or agents == 1:
            raise InputError(f"there are {most} ranks to time but only {agents} agents")
        notes.append(f"There are only {agents} agents, so no more ranks than that were timed.")
        most = agents
    counts = sorted(set(request.ranks) or {most, *(2**k for k in range(most.bit_length()))})

    series = {"strong": [Point(ranks, agents) for ranks in counts]}
    if "weak" in request.kinds:
        dimension = largest.plan.model.dimension if settings.problem in _WITH_BLOCKS else None
        smaller = [_shrunk(ranks, agents * ranks / most, dimension) for ranks in counts[:-1]]
        series["weak"] = [*smaller, Point(most, agents)]
    facts = {"topology": topology.name, "rounds": largest.plan.horizon}
    return Design({kind: series[kind] for kind in KINDS if kind in request.kinds}, facts, notes)


def _shrunk(ranks: int, share: float, dimension: int | None) -> Point:
    agents = round(share)
    return Point(ranks, agents, dimension and round(dimension / agents))
