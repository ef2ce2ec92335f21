"""Relaying: an agent copies each block from the neighbour one hop nearer to the block's owner."""

from __future__ import annotations

import numpy as np

from mpi_dopbc.arrays import Floats, Ints, matrix, ranges
from mpi_dopbc.sharing.base import Sharing
from mpi_dopbc.sharing.links import Links, Neighbourhood
from mpi_dopbc.sharing.post import Post


class Relay(Sharing):
    """Each agent receives every other block once a round, as many rounds old as it is hops away.

    When a link fails, the blocks that it carries stay as they were. The tail of a row goes to
    every neighbour and is averaged with W.
    """

    def __init__(self, hood: Neighbourhood, first_row: Floats, block_sizes: Ints) -> None:
        count, ports, width = len(hood.agents), len(hood.leaving), len(first_row)
        d = int(block_sizes.sum())
        tail = np.arange(d, width)
        # The tails that arrive lie behind the rows, so that one assignment unpacks a round.
        self._store = np.r_[np.tile(first_row, count), np.zeros(ports * len(tail))]
        super().__init__(hood, self._store[: count * width].reshape(count, width))
        self._tails = self.rows[:, d:]
        self._heard_tails = self._store[count * width :].reshape(ports, len(tail))

        carried = _columns_carried(hood.links, np.union1d(hood.leaving, hood.entering), block_sizes)
        sources = [
            row * width + np.r_[carried[link], tail]
            for link, row in zip(hood.leaving, hood.out_rows, strict=True)
        ]
        targets = [
            np.r_[row * width + carried[link], count * width + port * len(tail) + tail - d]
            for port, (link, row) in enumerate(zip(hood.entering, hood.in_rows, strict=True))
        ]
        (self._sources, out_sizes), (self._targets, self._in_sizes) = map(_join, (sources, targets))
        self._post = Post(hood, np.float64, out_sizes, self._in_sizes)
        self.channel = self._post.channel
        self.message_bytes[:] = out_sizes * self._store.itemsize
        self._weigh = matrix(hood.in_weights, hood.in_rows, np.arange(ports), (count, ports))

    def mix(self, t: int) -> None:
        post = self._post
        self._store.take(self._sources, out=post.outbox, mode="clip")
        heard = post.deliver(*self._decide(t))
        own_tails = self._tails[self.hood.in_rows]
        if post.always_whole:
            self._store[self._targets] = post.inbox
        else:
            fresh = np.repeat(heard, self._in_sizes)
            self._heard_tails[:] = own_tails
            self._store[self._targets[fresh]] = post.inbox[fresh]
        self._tails += self._weigh @ (self._heard_tails - own_tails)


def _join(parts: list[Ints]) -> tuple[Ints, Ints]:
    return np.concatenate([np.empty(0, np.intp), *parts]), np.array(list(map(len, parts)), np.intp)


def _columns_carried(links: Links, wanted: Ints, block_sizes: Ints) -> dict[int, Ints]:
    """Return for each wanted link the columns that its receiver takes from its sender."""
    neighbours: list[list[int]] = [[] for _ in block_sizes]
    for sender, receiver in zip(links.senders.tolist(), links.receivers.tolist(), strict=True):
        neighbours[sender].append(receiver)
    starts, carried = np.cumsum(block_sizes) - block_sizes, {}
    senders, receivers = links.senders[wanted], links.receivers[wanted]
    for receiver in np.unique(receivers).tolist():
        first_hop = _first_hops(neighbours, receiver)
        into = receivers == receiver
        for link, sender in zip(wanted[into].tolist(), senders[into], strict=True):
            owners = first_hop == sender
            carried[link] = ranges(starts[owners], block_sizes[owners])
    return carried


def _first_hops(neighbours: list[list[int]], source: int) -> Ints:
    """Return for each agent the first step of a shortest path to it, by breadth-first search."""
    first_hop = [-1] * len(neighbours)
    first_hop[source] = source
    queue = [source]
    for agent in queue:
        for other in neighbours[agent]:
            if first_hop[other] < 0:
                first_hop[other] = other if agent == source else first_hop[agent]
                queue.append(other)
    return np.array(first_hop)
