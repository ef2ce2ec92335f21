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
    """A placed graph and a size of message, for which a time is measured or predicted."""

    graph: PlacedGraph
    width: int  # numbers in an agent's message: d + m

    @classmethod
    def of(cls, graph: PlacedGraph, dimension: int | None = None) -> Case:
        """Return the default problem's case, at its own dimension or another."""
        return cls(graph, (dimension or BLOCK * graph.agents) + CONSTRAINTS)

    @classmethod
    def near(cls, graph: PlacedGraph, dimension: int) -> Case:
        """Return the nearest case that can be run, which has blocks of one size."""
        return cls.of(graph, graph.agents * max(1, round(dimension / graph.agents)))

    @property
    def dimension(self) -> int:
        return max(0, self.width - CONSTRAINTS)


@dataclass(frozen=True)
class Trial:
    quantity: Literal["exchange", "round"]
    case: Case


@dataclass(frozen=True)
class BenchDesign:
    """The trials to time: those that the model is fitted to, and those that test it."""

    chosen: PlacedGraph
    fitted: list[Trial]
    held_out: list[Trial]
    checked: Sequence[Trial] = ()  # predicted cases, which inform neither the fit nor its intervals


def design_trials(options: BenchOptions, ranks: int) -> BenchDesign:
    """Fit rounds at N and at more agents, and hold out twice those, if the graph can grow."""
    chosen = PlacedGraph.of(options.settings, options.settings.agents, ranks)
    # It takes two sizes with several agents a rank to tell the cost of an agent from that of d.
    factors = (4, 16, 32) if chosen.one_a_rank else (2, 4)
    grown: list[PlacedGraph] = []
    with contextlib.suppress(InputError):
        grown = [PlacedGraph.of(options.settings, chosen.agents * k, ranks) for k in factors]
    seen, unseen = grown[:-1], grown[-1:]

    fitted: list[Trial] = []
    held_out: list[Trial] = []
    if ranks > 1:
        widths = sorted({-(-size // 8) for size in options.sizes})
        if len(widths) < 2:
            raise InputError("--sizes needs two sizes or more, to tell latency from bandwidth")
        check_memory(chosen.load.rows_mixed, _HELD_OUT * widths[-1])
        larger = [Case(chosen, _HELD_OUT * widths[-1]), *map(Case.of, unseen)]
        fitted += [Trial("exchange", Case(chosen, width)) for width in widths]
        held_out += [Trial("exchange", case) for case in larger]

    rounds = [case for graph in (chosen, *seen) for case in _fitted_rounds(graph)]
    widest = max(case.dimension for case in rounds)
    larger = [Case.near(chosen, _HELD_OUT * widest), *(Case.near(one, widest) for one in unseen)]
    fitted += [Trial("round", case) for case in rounds]
    held_out += [Trial("round", case) for case in larger]
    return BenchDesign(chosen, fitted, held_out)


def targets(options: BenchOptions, design: BenchDesign) -> Iterator[Case]:
    """Yield the cases to predict: those asked for, or else a larger d and a larger N."""
    chosen = design.chosen
    if options.agents or options.ranks or options.dimensions:
        for agents in options.agents or [chosen.agents]:
            yield from _at_size(options, chosen, agents)
        return
    widest = max(trial.case.dimension for trial in design.fitted if trial.quantity == "round")
    yield Case.near(chosen, _PREDICTED * widest)
    with contextlib.suppress(InputError):  # a graph of one size, or too large
        yield from _at_size(options, chosen, _PREDICTED * chosen.agents)


def checks(wanted: Sequence[Case], ranks: int) -> list[Trial]:
    """Return trials of the predicted cases that these ranks can run, at the nearest d."""
    cases = [Case.near(one.graph, one.dimension) for one in wanted if one.graph.ranks == ranks]
    if not cases:
        raise InputError(f"--check can time only predictions for this job's own ranks, {ranks}")
    for case in cases:
        check_memory(case.graph.load.rows_mixed, case.width)
    exchanges = [Trial("exchange", case) for case in cases if ranks > 1]
    return exchanges + [Trial("round", case) for case in cases]


def _at_size(options: BenchOptions, chosen: PlacedGraph, agents: int) -> Iterator[Case]:
    """Yield cases of this N: on the ranks asked for, or else on these, and more in proportion."""
    in_proportion = max(1, chosen.ranks * agents // chosen.agents) if chosen.ranks > 1 else 1
    for ranks in options.ranks or sorted({min(chosen.ranks, agents), in_proportion}):
        if ranks > agents:
            raise InputError(f"--predict-ranks is {ranks}, but there are only {agents} agents")
        if ranks > chosen.ranks == 1:
            raise InputError("--predict-ranks needs a measured exchange; start bench with mpirun")
        graph = PlacedGraph.of(options.settings, agents, ranks)
        yield from [Case.of(graph, d) for d in options.dimensions] or [Case.of(graph)]


def _fitted_rounds(graph: PlacedGraph) -> list[Case]:
    dimensions = (*_DIMENSIONS[:-1], max(_DIMENSIONS[-1], 2 * graph.agents))  # two sizes at least
    widths = {Case.near(graph, dimension).width for dimension in dimensions}
    return [Case(graph, width) for width in sorted(widths)]
