"""Relaying: an agent copies each block from the neighbour on the quickest route from its owner."""

from __future__ import annotations

from typing import Any

import numpy as np

from mpi_dopbc.algorithms.base import Situation
from mpi_dopbc.algorithms.sharing.base import Sharing
from mpi_dopbc.algorithms.sharing.routes import Routes
from mpi_dopbc.algorithms.state import ByInPort
from mpi_dopbc.arrays import BATCH_ENTRIES, Floats, Ints, batches, ranges
from mpi_dopbc.exchange.links import Neighbourhood
from mpi_dopbc.exchange.messages import PacketInbox, Packets


class Relay(Sharing):
    """Each agent receives every other block once a round, as old as its route is long.

    When a link fails, the blocks that it carries stay as they were. The tail of a row goes to
    every out-neighbour and is averaged with W.
    """

    form: Packets
    newest: ByInPort  # the round in which the newest message was sent, where delays vary

    def __init__(self, situation: Situation, near: Neighbourhood, width: int) -> None:
        model, links, conditions = situation.model, situation.links, situation.conditions
        least, most = conditions.delay_range(np.arange(len(links)), 8 * width)
        routes, tail = Routes(links, 1 + (least + most) / 2), np.arange(model.dimension, width)
        # Small indices halve the memory of large rows, but NumPy is quicker with its own.
        index = np.int32 if BATCH_ENTRIES < len(near.agents) * width < 2**31 else np.intp
        columns = {
            link: np.append(ranges(model.starts[owners], model.sizes[owners]), tail).astype(index)
            for link, owners, _ in routes.blocks_carried(np.union1d(near.leaving, near.entering))
        }
        self._sources, out_sizes = _places(columns, near.leaving, near.out_rows * width, index)
        self._targets, in_sizes = _places(columns, near.entering, near.in_rows * width, index)
        super().__init__(Packets(near, np.float64, out_sizes, in_sizes))
        self._pieces = [
            (self._sources[some], self.form.outbox[some]) for some in batches(len(self._sources), 1)
        ]
        self._tail = np.s_[:, model.dimension :]
        self._tail_items = np.cumsum(in_sizes)[:, None] - width + tail
        self._can_overtake = conditions.delay[0] < conditions.delay[1]
        if self._can_overtake:
            self.newest = np.zeros(len(near.entering), np.intp)

    def send(self, t: int, rows: Floats) -> Packets:
        for sources, items in self._pieces:
            rows.take(sources, out=items, mode="clip")
        return self.form

    def mix(self, rows: Floats, inbox: PacketInbox) -> Floats:
        tails = rows[self._tail]
        tails = tails + inbox.pull(tails, inbox.items.take(self._tail_items))
        news = inbox.heard
        if self._can_overtake:
            news = inbox.sent > self.newest
            self.newest = np.maximum(self.newest, inbox.sent)
        if np.count_nonzero(news) == len(news):
            rows.reshape(-1)[self._targets] = inbox.items
        else:
            fresh = news.repeat(self.form.in_sizes)
            rows.reshape(-1)[self._targets[fresh]] = inbox.items[fresh]
        rows[self._tail] = tails  # over the neighbours' tails, which came with the blocks
        return rows


def _places(columns: dict[int, Any], links: Ints, offsets: Ints, index: type) -> tuple[Any, Ints]:
    """Return where in the flattened rows each item of these links lies, and each link's items."""
    sizes = np.array([len(columns[link]) for link in links.tolist()], np.intp)
    places, end = np.empty(sizes.sum(), index), 0
    for link, offset in zip(links.tolist(), offsets.tolist(), strict=True):
        places[end : (end := end + len(columns[link]))] = columns[link] + offset
    return places, sizes
