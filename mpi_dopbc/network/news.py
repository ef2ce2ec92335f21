"""How long news takes to spread, at one hop a round along the links that work in that round."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

import numpy as np

from mpi_dopbc.files.text import quoted
from mpi_dopbc.network.components import components
from mpi_dopbc.network.distances import longest_route
from mpi_dopbc.network.periodic import Calendar
from mpi_dopbc.network.topology import Topology
from mpi_dopbc.wording import counted

_BITS = 2**30  # of the table of who has heard from whom; a larger one is filled in parts
_NAMED = 3


def news_rounds(topology: Topology) -> int | None:
    """Return the round by which every agent's news of round 1 has reached all, or None if never.

    On a fixed graph that is the diameter.
    """
    if len(components(topology)) > 1:
        return None
    if topology.calendar is None:
        return len(longest_route(topology)) - 1
    return max(last for last, _ in _spread(topology, topology.calendar, math.inf))


def unreached(topology: Topology, rounds: int) -> list[str]:
    """Return a warning if a run on this connected graph ends before all have heard from all.

    A fixed undirected graph gets none, since there sigma tells whether a run is too short.
    """
    missed: dict[int, int] = {}
    if topology.calendar is not None:
        for _, part in _spread(topology, topology.calendar, rounds):
            missed = part | missed
    elif topology.directed and rounds < topology.size - 1:
        route = longest_route(topology)
        missed = {route[-1]: route[0]} if len(route) - 1 > rounds else {}
    if not missed:
        return []
    examples = ", ".join(
        f"{quoted(topology.label(agent))} never hears from {quoted(topology.label(missed[agent]))}"
        for agent in sorted(missed)[:_NAMED]
    )
    if len(missed) > _NAMED:
        examples += f", and {counted(len(missed) - _NAMED, 'more agent')} will miss someone's news"
    return [
        f"news does not reach every agent within {counted(rounds, 'round')}: {examples}. "
        f"That takes {news_rounds(topology):,} rounds"
    ]


def _spread(
    topology: Topology, calendar: Calendar, horizon: float
) -> Iterator[tuple[int, dict[int, int]]]:
    """Follow the news of one group of agents after another, until all have it or time is up.

    Yield for each group the last round that was needed, and for each agent that lacks some of the
    group's news, one agent from which it has not heard. Sets of agents are the bits of integers.
    """
    size = topology.size
    numbers, starts = np.unique(calendar.pairs[:, 0], return_index=True)
    ends = np.split(topology.links[calendar.pairs[:, 1]], starts[1:])
    busy = [(t, *links.T.tolist()) for t, links in zip(numbers.tolist(), ends, strict=False)]
    for first in range(0, size, width := max(1, _BITS // size)):
        group = range(first, min(first + width, size))
        everyone = (1 << len(group)) - 1
        heard = [1 << (agent - first) if agent in group else 0 for agent in range(size)]
        waiting, last = {agent for agent in range(size) if heard[agent] != everyone}, 0
        for index, (t, senders, receivers) in enumerate(itertools.cycle(busy)):
            now = index // len(busy) * calendar.period + t
            if not waiting or now > horizon:
                break
            last = now
            for receiver, news in zip(receivers, [heard[s] for s in senders], strict=True):
                if receiver in waiting:
                    heard[receiver] |= news
                    if heard[receiver] == everyone:
                        waiting.remove(receiver)
        yield last, {agent: first + (everyone ^ heard[agent]).bit_length() - 1 for agent in waiting}
