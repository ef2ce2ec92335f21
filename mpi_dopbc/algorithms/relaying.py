"""Relaying: an agent copies each block from the neighbour on the quickest route from its owner.

Relaying where no route can be relied on: the newest copy of a block goes by every way.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable

import numpy as np

from mpi_dopbc.algorithms.averaging import Sharing
from mpi_dopbc.algorithms.base import ByAgent, ByInPort, RunContext
from mpi_dopbc.algorithms.routes import Routes
from mpi_dopbc.arrays import BATCH_ENTRIES, Floats, Ints, ranges
from mpi_dopbc.comm.links import Neighbourhood
from mpi_dopbc.comm.messages import PacketInbox, Packets
from mpi_dopbc.problems.model import Model

_KEPT_BATCHES = 4


class Relay(Sharing):
    """Each agent receives every other block once a round, as old as its route is long.

    When a link fails, the blocks that it carries stay as they were. The tail of a row goes to
    every out-neighbour and is averaged with W.
    """

    form: Packets
    newest: ByInPort  # the round in which the newest message was sent, where delays vary

    def __init__(self, context: RunContext, near: Neighbourhood, width: int) -> None:
        model, links, conditions = context.model, context.links, context.conditions
        least, most = conditions.delay_range(np.arange(len(links)), 8 * width)
        wanted = np.union1d(near.leaving, near.entering)
        runs = {
            link: _runs_of_columns(model, owners, width)
            for link, owners, _ in Routes(links, 1 + (least + most) / 2).blocks_carried(wanted)
        }
        self._sources = _Places([runs[link] for link in near.leaving], near.out_rows * width)
        self._targets = _Places([runs[link] for link in near.entering], near.in_rows * width)
        super().__init__(Packets(near, np.float64, self._sources.sizes, self._targets.sizes))
        self._tail, tail = np.s_[:, model.dimension :], np.arange(model.dimension - width, 0)
        self._tail_items = np.cumsum(self._targets.sizes)[:, None] + tail
        self._can_overtake = conditions.delay[0] < conditions.delay[1]
        if self._can_overtake:
            self.newest = np.zeros(len(near.entering), np.intp)

    def send(self, t: int, rows: Floats) -> Packets:
        for items, places in self._sources.batches():
            rows.take(places, out=self.form.outbox[items], mode="clip")
        return self.form

    def mix(self, rows: Floats, inbox: PacketInbox) -> Floats:
        tails = rows[self._tail]
        tails = tails + inbox.pull(tails, inbox.items.take(self._tail_items))
        news = inbox.heard
        if self._can_overtake:
            news = inbox.sent > self.newest
            self.newest = np.maximum(self.newest, inbox.sent)
        fresh = None if np.count_nonzero(news) == len(news) else news.repeat(self.form.in_sizes)
        for items, places in self._targets.batches():
            if fresh is None:
                rows.ravel()[places] = inbox.items[items]
            else:
                rows.ravel()[places[fresh[items]]] = inbox.items[items][fresh[items]]
        rows[self._tail] = tails  # over the neighbours' tails, which came with the blocks
        return rows


def _runs_of_columns(model: Model, owners: Ints, width: int) -> Ints:
    """Return the first column and the length of each run that these blocks and the tail fill."""
    firsts = np.append(model.starts[owners], model.dimension)
    ends = np.append(model.starts[owners] + model.sizes[owners], width)
    is_gap = firsts[1:] != ends[:-1]
    firsts, ends = firsts[np.append(True, is_gap)], ends[np.append(is_gap, True)]
    return np.column_stack([firsts, ends - firsts])


class _Places:
    """Where in the flattened rows each item of the ports' messages lies.

    An index for every item would take as much memory as the rows. So for large rows only the runs
    are kept, and the indices are made from them a batch at a time.

    Args:
        runs: For each port, its runs of columns.
        offsets: For each port, where its agent's row begins.
    """

    def __init__(self, runs: list[Ints], offsets: Ints) -> None:
        self.sizes = np.array([own[:, 1].sum() for own in runs], np.intp)  # the items of each port
        firsts, lengths = np.concatenate([np.empty((0, 2), np.intp), *runs]).T
        firsts = firsts + offsets.repeat([len(own) for own in runs] or 0)
        before = np.append(0, np.cumsum(lengths))
        cuts = [0, *np.flatnonzero(np.diff(before[:-1] // BATCH_ENTRIES)) + 1, len(lengths)]
        self._runs = [
            (slice(before[first], before[end]), firsts[first:end], lengths[first:end])
            for first, end in itertools.pairwise(cuts)
        ]
        self._kept = list(self._made()) if before[-1] <= _KEPT_BATCHES * BATCH_ENTRIES else None

    def batches(self) -> Iterable[tuple[slice, Ints]]:
        """Return slices of the items, each with the places of those items."""
        return self._kept or self._made()

    def _made(self) -> Iterable[tuple[slice, Ints]]:
        return ((items, ranges(firsts, lengths)) for items, firsts, lengths in self._runs)


class Flooding(Sharing):
    """A message is the sender's whole row, with a stamp on each block.

    A stamp is the round in which the block's owner sent that copy. Of each block the receiver
    keeps the copy with the latest stamp. The tail of a row is averaged with W.
    """

    stamps: ByAgent
    form: Packets

    def __init__(self, context: RunContext, near: Neighbourhood, width: int) -> None:
        model, agents = context.model, len(context.model.sets)
        stamp = np.min_scalar_type(context.horizon)
        super().__init__(
            Packets(near, [("row", np.float64, (width,)), ("stamps", stamp, (agents,))])
        )
        self.stamps = np.zeros((len(near.agents), agents), stamp)
        self._own_stamps, self._out_rows = (np.arange(len(near.agents)), near.agents), near.out_rows
        self._owners = np.repeat(np.arange(agents), model.sizes)  # by coordinate
        self._ports = np.argsort(near.in_rows, kind="stable")  # one agent's after another's
        self._first_ports = np.searchsorted(near.in_rows[self._ports], np.arange(len(near.agents)))

    def send(self, t: int, rows: Floats) -> Packets:
        self.stamps[self._own_stamps] = t
        self.form.outbox["row"] = rows[self._out_rows]
        self.form.outbox["stamps"] = self.stamps[self._out_rows]
        return self.form

    def mix(self, rows: Floats, inbox: PacketInbox) -> Floats:
        ports, d, offered = self._ports, len(self._owners), inbox.items["row"]
        if not len(ports):
            return rows
        # A stamp and its port are made one number, so that one maximum finds both.
        stamps = (inbox.items["stamps"] * inbox.heard[:, None])[ports].astype(np.intp)
        offers = np.maximum.reduceat(stamps * len(ports) + ports[:, None], self._first_ports)
        newest, port = np.divmod(offers, len(ports))
        copies = offered[port[:, self._owners], np.arange(d)]
        np.copyto(rows[:, :d], copies, where=(newest > self.stamps)[:, self._owners])
        np.maximum(self.stamps, newest, out=self.stamps, casting="unsafe")
        rows[:, d:] += inbox.pull(rows[:, d:], offered[:, d:])
        return rows
