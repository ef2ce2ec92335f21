"""How many rounds it takes until all agents have heard from all.

*Flooding* passes information on by one hop a round, along the links that work in that round.
"""

from __future__ import annotations

import bisect
import heapq
import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from mpi_dopbc.files.text import quoted
from mpi_dopbc.network.bounds import Bounds, exactly
from mpi_dopbc.network.connectivity import longest_route
from mpi_dopbc.network.periodic import PeriodicGraph
from mpi_dopbc.network.topology import Topology
from mpi_dopbc.wording import counted

_BITS = 2**30  # the most of the table of who has heard from whom that is held at a time
_NAMED = 3  # agents that a warning names

# The work of flooding, in messages. One that carries many agents' names counts as several.
_WORK = 2**26
_WORK_A_SPAN = 8  # is allowed in addition, so that a trace's length alone never costs exactness
_NAMES_A_MESSAGE = 2**11


class _Flood(NamedTuple):
    rounds: int  # that were played
    missed: dict[int, int]  # for each agent that has not heard from all, one that it is missing
    gave_up: bool = False  # for lack of work, before the horizon


def flooding_rounds(topology: Topology, diameter: Bounds[int]) -> Bounds[int]:
    """Return the rounds that flooding needs on a connected graph of this diameter."""
    if (periodic := topology.periodic) is None:
        return diameter
    if not (flood := _flood(topology, periodic, math.inf)).gave_up:
        return exactly(flood.rounds)
    least = max(flood.rounds + 1, diameter.least, *_arrivals(topology, periodic, 0))
    return Bounds(least, diameter.most * periodic.period)  # no hop waits longer than a period


def unreached(topology: Topology, rounds: int) -> list[str]:
    """Return a warning if a run on this connected graph may end before all have heard from all.

    A fixed undirected graph gets none, since there sigma tells whether a run is too short.
    """
    is_whole_list = True
    if (periodic := topology.periodic) is not None:
        _, missed, gave_up = _flood(topology, periodic, rounds)
        if gave_up:
            arrivals, is_whole_list = _arrivals(topology, periodic, 0), False
            missed = {agent: 0 for agent, arrival in enumerate(arrivals) if arrival > rounds}
        elif not missed:
            return []
        needed = flooding_rounds(topology, longest_route(topology).diameter)
    elif topology.directed and rounds < topology.size - 1:
        route, needed = longest_route(topology, enough=rounds)
        missed = {route[-1]: route[0]} if needed.least > rounds else {}
    else:
        return []
    if needed.most <= rounds:
        return []
    within = f"hear from all within {counted(rounds, 'round')}"
    takes = f"between {needed.least:,} and " * (needed.exact is None) + f"{needed.most:,}"
    if not missed:
        doubt = "perhaps " * (needed.least <= rounds)
        return [f"{doubt}not all agents {within}. That takes {takes} rounds"]
    examples = ", ".join(
        f"{quoted(topology.label(agent))} never hears from {quoted(topology.label(missed[agent]))}"
        for agent in sorted(missed)[:_NAMED]
    )
    if len(missed) > _NAMED:
        more = "at least " * (not is_whole_list) + counted(len(missed) - _NAMED, "more agent")
        examples += f", and {more} will not hear from all"
    return [f"not all agents {within}: {examples}. That takes {takes} rounds"]


def _flood(topology: Topology, periodic: PeriodicGraph, horizon: float) -> _Flood:
    """Flood from one group of agents after another, until all are reached or the horizon is."""
    size = topology.size
    order = np.argsort(periodic.firsts, kind="stable")
    spans = np.column_stack([topology.links[periodic.links], periodic.lasts - periodic.firsts])
    firsts, starts = np.unique(periodic.firsts[order], return_index=True)
    batches = [batch.T.tolist() for batch in np.split(spans[order], starts[1:])]
    width = min(size, max(1, _BITS // size))
    groups = [range(first, min(first + width, size)) for first in range(0, size, width)]
    allowed = (_WORK + _WORK_A_SPAN * len(spans)) // (len(groups) * (1 + width // _NAMES_A_MESSAGE))
    whole = _Flood(0, {})
    for group in groups:
        part = _flood_from(group, size, periodic.period, firsts.tolist(), batches, horizon, allowed)
        if part.gave_up:
            return part
        whole = _Flood(max(whole.rounds, part.rounds), part.missed | whole.missed)
    return whole


def _flood_from(
    group: range,
    size: int,
    period: int,
    firsts: list[int],
    batches: list[list[list[int]]],
    horizon: float,
    messages: int,
) -> _Flood:
    """Flood from a group, with about so many messages. Sets of agents are the bits of integers.

    `batches[k]` has the senders, the receivers and the further rounds of the spans that begin in
    round `firsts[k]`. A link carries a message when its span begins, and then only after its sender
    has heard something new. So the quiet rounds of a long contact are never played.
    """
    everyone = (1 << len(group)) - 1
    heard = [1 << (agent - group.start) if agent in group else 0 for agent in range(size)]
    waiting = {agent for agent in range(size) if heard[agent] != everyone}
    lasting: dict[int, dict[int, int]] = defaultdict(dict)  # last rounds, by sender and receiver
    with_news: set[int] = set()
    now = begun = 0
    while waiting:
        periods, index = divmod(begun, len(firsts))
        next_start = periods * period + firsts[index]
        if (following := now + 1 if with_news else next_start) > horizon:
            break
        if messages < 0:
            return _Flood(now, {}, gave_up=True)
        now = following
        receivers: list[int] = []
        sent: list[int] = []
        for sender in with_news:
            if live := {to: last for to, last in lasting.pop(sender).items() if last >= now}:
                lasting[sender] = live
                receivers += live
                sent += [heard[sender]] * len(live)
        messages -= 1 + 4 * len(with_news)
        if now == next_start:
            senders, new_receivers, further = batches[index]
            begun += 1
            receivers += new_receivers
            sent += [heard[sender] for sender in senders]
            if any(further):
                for sender, receiver, more in zip(senders, new_receivers, further, strict=True):
                    if more:
                        lasting[sender][receiver] = now + more
        messages -= len(sent)
        with_news = set()
        for receiver, origins in zip(receivers, sent, strict=True):
            if receiver in waiting and (merged := heard[receiver] | origins) != heard[receiver]:
                heard[receiver] = merged
                if receiver in lasting:
                    with_news.add(receiver)
                if merged == everyone:
                    waiting.remove(receiver)
    missed = {agent: group.start + (everyone ^ heard[agent]).bit_length() - 1 for agent in waiting}
    return _Flood(now, missed)


def _arrivals(topology: Topology, periodic: PeriodicGraph, origin: int) -> list[int]:
    """Return the round in which each agent first hears from `origin`, by Dijkstra's method."""
    firsts, lasts, period = periodic.firsts.tolist(), periodic.lasts.tolist(), periodic.period
    cuts = np.searchsorted(periodic.links, np.arange(len(topology.links) + 1)).tolist()
    onward = defaultdict(list)
    for link, (sender, receiver) in enumerate(topology.links.tolist()):
        onward[sender].append((receiver, cuts[link], cuts[link + 1]))
    arrivals: dict[int, int] = {}
    queue = [(0, origin)]
    while queue:
        now, agent = heapq.heappop(queue)
        if agent in arrivals:
            continue
        arrivals[agent], played = now, now % period
        for receiver, start, stop in onward[agent]:
            if receiver not in arrivals:
                span = bisect.bisect_right(lasts, played, start, stop)
                first = firsts[span] if span < stop else firsts[start] + period
                heapq.heappush(queue, (now + max(1, first - played), receiver))
    return [arrivals[agent] for agent in range(topology.size)]
