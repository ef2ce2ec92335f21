"""Which cases `bench` fits its model to, which it holds out, and which it only predicts."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

from mpi_dopbc.comm.links import Links
from mpi_dopbc.errors import InputError
from mpi_dopbc.problems.instance import check_memory
from mpi_dopbc.problems.least_squares import BLOCK, CONSTRAINTS
from mpi_dopbc.runner.job import Job
from mpi_dopbc.settings import Settings
from mpi_dopbc.studies.bench.costs import Load

SIZES = tuple(8 * 4**power for power in range(8))  # bytes, up to 128 KiB
_DIMENSIONS = (32, 256, 1024, 2048)  # of the fitted rounds, as near as N allows
_HELD_OUT = 4  # a held-out size is this many times the largest that is fitted
_PREDICTED = 16  # the same for a default prediction, which is also for this many times N


@dataclass(frozen=True)
class BenchOptions:
    settings: Settings  # the graph, and the window
    sizes: Sequence[int] = SIZES  # of an agent's message
    agents: Sequence[int] = ()  # these three are to be predicted, in every combination
    ranks: Sequence[int] = ()
    dimensions: Sequence[int] = ()
    check: bool = False  # whether to time the predicted cases too


@dataclass(frozen=True, eq=False)
class PlacedGraph:
    """The chosen graph at some size, placed on some ranks."""

    name: str
    links: Links
    ranks: int

    @classmethod
    def of(cls, settings: Settings, agents: int | None, ranks: int) -> PlacedGraph:
        from mpi_dopbc.runner.setup import set_up  # only rank 0 pays for NetworkX

        smallest = dataclasses.replace(settings, agents=agents, param={"block": 1})
        setup = set_up(smallest, Job({}), ranks)
        return cls(setup.instance.topology.name, setup.plan.links, ranks)

    @property
    def agents(self) -> int:
        return len(self.links.rank_of)

    @property
    def one_a_rank(self) -> bool:
        """Whether every rank has one agent. Such a rank takes shortcuts, and has its own costs."""
        return self.agents == self.ranks

    @cached_property
    def load(self) -> Load:
        return Load.of(self.links)


@dataclass(frozen=True)
class Case:
    layout: PlacedGraph
    width: int  # numbers in an agent's message: d + m

    @classmethod
    def of(cls, layout: PlacedGraph, dimension: int | None = None) -> Case:
        """Return the default problem's case, at its own dimension or another."""
        return cls(layout, (dimension or BLOCK * layout.agents) + CONSTRAINTS)

    @classmethod
    def near(cls, layout: PlacedGraph, dimension: int) -> Case:
        """Return the nearest case that can be run, which has blocks of one size."""
        return cls.of(layout, layout.agents * max(1, round(dimension / layout.agents)))

    @property
    def dimension(self) -> int:
        return max(0, self.width - CONSTRAINTS)


@dataclass(frozen=True)
class Trial:
    quantity: Literal["exchange", "round"]
    case: Case


@dataclass(frozen=True)
class Agenda:
    chosen: PlacedGraph
    fitted: list[Trial]
    held_out: list[Trial]
    checked: Sequence[Trial] = ()  # predicted cases, which inform neither the fit nor its intervals


def draw_up(request: BenchOptions, ranks: int) -> Agenda:
    """Fit rounds at N and at more agents, and hold out twice those, if the graph can grow."""
    chosen = PlacedGraph.of(request.settings, request.settings.agents, ranks)
    # It takes two sizes with several agents a rank to tell the cost of an agent from that of d.
    factors = (4, 16, 32) if chosen.one_a_rank else (2, 4)
    grown: list[PlacedGraph] = []
    with contextlib.suppress(InputError):
        grown = [PlacedGraph.of(request.settings, chosen.agents * k, ranks) for k in factors]
    seen, unseen = grown[:-1], grown[-1:]

    fitted: list[Trial] = []
    held_out: list[Trial] = []
    if ranks > 1:
        widths = sorted({-(-size // 8) for size in request.sizes})
        if len(widths) < 2:
            raise InputError("--sizes needs two sizes or more, to tell latency from bandwidth")
        check_memory(chosen.load.rows_mixed, _HELD_OUT * widths[-1])
        larger = [Case(chosen, _HELD_OUT * widths[-1]), *map(Case.of, unseen)]
        fitted += [Trial("exchange", Case(chosen, width)) for width in widths]
        held_out += [Trial("exchange", case) for case in larger]

    rounds = [case for layout in (chosen, *seen) for case in _ladder(layout)]
    widest = max(case.dimension for case in rounds)
    larger = [Case.near(chosen, _HELD_OUT * widest), *(Case.near(one, widest) for one in unseen)]
    fitted += [Trial("round", case) for case in rounds]
    held_out += [Trial("round", case) for case in larger]
    return Agenda(chosen, fitted, held_out)


def targets(request: BenchOptions, agenda: Agenda) -> Iterator[Case]:
    """Yield the cases to predict: those asked for, or else a larger d and a larger N."""
    chosen = agenda.chosen
    if request.agents or request.ranks or request.dimensions:
        for agents in request.agents or [chosen.agents]:
            yield from _at_size(request, chosen, agents)
        return
    widest = max(trial.case.dimension for trial in agenda.fitted if trial.quantity == "round")
    yield Case.near(chosen, _PREDICTED * widest)
    with contextlib.suppress(InputError):  # a graph of one size, or too large
        yield from _at_size(request, chosen, _PREDICTED * chosen.agents)


def checks(wanted: Sequence[Case], ranks: int) -> list[Trial]:
    """Return trials of the predicted cases that these ranks can run, at the nearest d."""
    cases = [Case.near(one.layout, one.dimension) for one in wanted if one.layout.ranks == ranks]
    if not cases:
        raise InputError(f"--check can time only predictions for this job's own ranks, {ranks}")
    for case in cases:
        check_memory(case.layout.load.rows_mixed, case.width)
    exchanges = [Trial("exchange", case) for case in cases if ranks > 1]
    return exchanges + [Trial("round", case) for case in cases]


def _at_size(request: BenchOptions, chosen: PlacedGraph, agents: int) -> Iterator[Case]:
    """Unless ranks were asked for, yield it on these ranks, and with as many agents a rank."""
    in_proportion = max(1, chosen.ranks * agents // chosen.agents) if chosen.ranks > 1 else 1
    for ranks in request.ranks or sorted({min(chosen.ranks, agents), in_proportion}):
        if ranks > agents:
            raise InputError(f"--predict-ranks is {ranks}, but there are only {agents} agents")
        if ranks > chosen.ranks == 1:
            raise InputError("--predict-ranks needs a measured exchange; start bench with mpirun")
        layout = PlacedGraph.of(request.settings, agents, ranks)
        yield from [Case.of(layout, d) for d in request.dimensions] or [Case.of(layout)]


def _ladder(layout: PlacedGraph) -> list[Case]:
    dimensions = (*_DIMENSIONS[:-1], max(_DIMENSIONS[-1], 2 * layout.agents))  # two rungs at least
    widths = {Case.near(layout, dimension).width for dimension in dimensions}
    return [Case(layout, width) for width in sorted(widths)]
