"""The exchange of `Packets`: a message of fixed size a link, bundled for each pair of ranks."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpi_dopbc.arrays import Bytes, Flags, Ints
from mpi_dopbc.comm.exchange.base import Exchange, ExchangeContext, InFlight
from mpi_dopbc.comm.ledger import SILENT, UNUSED, Traffic
from mpi_dopbc.comm.messages import PacketInbox, Packets
from mpi_dopbc.comm.schedule import NetworkState

_AT_ONCE = np.zeros((), np.intp)  # the outcome of a message that is not late


class PacketExchange(Exchange):
    """Both ends know which links are open, so a bundle holds just the messages on those.

    Where a sender may stay silent by choice, an empty bundle says that all were. Between ranks
    that share several links, any other bundle begins with one bit a link, set if it has a message.
    """

    def __init__(self, context: ExchangeContext, form: Packets) -> None:
        super().__init__(context)
        near, conditions = context.neighbourhood, context.conditions
        self._form, self._inner_links, self._inbox = form, near.inner_links, PacketInbox(near)
        self._inbox.items = form.received
        self._out_bytes = np.where(form.out_sizes, form.out_sizes * form.item.itemsize, UNUSED)
        self._in_bytes, self._used = form.in_sizes * form.item.itemsize, form.in_sizes > 0
        self._outgoing = _bundles(form, form.outbox, form.out_sizes, near.to_peer)
        self._incoming = _bundles(form, form.received, form.in_sizes, near.from_peer)
        self._always_whole = conditions.always_open and not form.by_choice
        send, receive = (
            {bundle.peer: bundle.whole for bundle in side if self._always_whole}
            for side in (self._outgoing, self._incoming)
        )
        self.channel = context.world.channel(send, receive)
        self._all_arrive = conditions.ideal and not form.by_choice
        longest = conditions.delay_range(near.entering, self._in_bytes)[1].max(initial=0)
        self._mailbox = _Mailbox(form, min(longest, context.horizon)) if longest else None

    def swap(self, t: int, outbox: Packets) -> PacketInbox:
        now, inbox, sizes, came = self.schedule.at(t), self._inbox, self._out_bytes, self._used
        if self._always_whole:
            self.channel.swap()
        elif not outbox.by_choice:
            self._swap_bundles(now, now.out_open, now.in_open)
        else:
            speaking, came = now.out_open & outbox.speaking, now.in_open.copy()
            came[: self._inner_links] = speaking[len(speaking) - self._inner_links :]
            self._swap_bundles(now, speaking, came)
            sizes = np.where(speaking, sizes, SILENT)
        outcomes = now.outcomes
        if self.schedule.size_matters:
            outcomes = self.schedule.outcomes(t, self._in_bytes)
        self.ledger.note(t, Traffic(now.working, now.out_open, sizes, came, outcomes))

        inbox.out_open, inbox.in_open = now.out_open, now.in_open
        if self._mailbox is None:
            inbox.sent, inbox.heard = t, came if self._all_arrive else came & (outcomes == _AT_ONCE)
        else:
            self._mailbox.put(t, outcomes, came & (outcomes >= 0), outbox.received)
            inbox.items, inbox.sent = self._mailbox.take(t)
            inbox.heard = inbox.sent > 0
        return inbox

    def blank_outbox(self) -> Packets:
        return self._form

    def in_flight(self, t: int) -> Iterator[InFlight]:
        return self._mailbox.in_flight(t) if self._mailbox else iter(())

    def hold(self, message: InFlight) -> None:
        assert self._mailbox is not None
        self._mailbox.hold(message)

    def _swap_bundles(self, now: NetworkState, speaking: Flags, came: Flags) -> None:
        """Swap with the peers that have an open link. Silence by choice is cleared in `came`."""
        send = {
            bundle.peer: (0, bundle.pack(speaking[bundle.ports]))
            for bundle in self._outgoing
            if np.count_nonzero(now.out_open[bundle.ports])
        }
        expected = [one for one in self._incoming if np.count_nonzero(now.in_open[one.ports])]
        if send or expected:
            received = self.channel.swap_any(send, [bundle.peer for bundle in expected])
            for bundle in expected:
                bundle.unpack(np.frombuffer(received[bundle.peer][1], np.uint8), came[bundle.ports])


class _Bundle(NamedTuple):
    """The messages that go one way between this rank and a peer."""

    peer: int
    ports: slice
    sizes: Ints  # items, by port
    items: Bytes  # a row an item: a view of the form's buffer
    whole: Bytes  # the same, flat
    by_choice: bool
    header_bytes: int

    def pack(self, speaking: Flags) -> Bytes:
        count, body = np.count_nonzero(speaking), self.whole
        if count < len(speaking):
            body = self.items[np.repeat(speaking, self.sizes)].reshape(-1)
        return np.append(np.packbits(speaking), body) if self.header_bytes and count else body

    def unpack(self, data: Any, came: Flags) -> None:
        if self.by_choice and not len(data):
            came[:] = False
        elif self.header_bytes:
            came[:] = np.unpackbits(data[: self.header_bytes], count=len(came))
            data = data[self.header_bytes :]
        if len(data) == len(self.whole):
            self.whole[:] = data
        elif len(data):
            self.items[np.repeat(came, self.sizes)] = data.reshape(-1, self.items.shape[1])


def _bundles(
    form: Packets, buffer: NDArray[Any], sizes: Ints, peers: dict[int, slice]
) -> list[_Bundle]:
    ends, items = np.r_[0, np.cumsum(sizes)], _as_bytes(buffer, form)
    bundles = []
    for peer, ports in peers.items():
        own, links = items[ends[ports.start] : ends[ports.stop]], ports.stop - ports.start
        header = (links + 7) // 8 if form.by_choice and links > 1 else 0
        bundles.append(
            _Bundle(peer, ports, sizes[ports], own, own.reshape(-1), form.by_choice, header)
        )
    return bundles


def _as_bytes(buffer: NDArray[Any], form: Packets) -> Bytes:
    """Return a view with a row of bytes for each item."""
    return buffer.reshape(-1).view(np.uint8).reshape(-1, form.item.itemsize)


class _Mailbox:
    """Holds late packets in a ring of slots, one for each round to come.

    Of two messages on a link that are due in the same round, the newer takes the other's place.
    """

    def __init__(self, form: Packets, longest_delay: int) -> None:
        self._form, self._slots = form, longest_delay + 1
        self._ends = np.r_[0, np.cumsum(form.in_sizes)]
        self._ports, self._places = np.arange(len(form.in_sizes)), np.arange(self._ends[-1])
        # One slot more takes whatever is not to arrive, which is quicker than leaving it out.
        self._items = np.zeros((self._slots + 1, self._ends[-1]), form.item)
        self._sent = np.zeros((self._slots + 1, len(self._ports)), np.intp)  # 0 for no message

    def put(self, t: int, delays: Ints, arriving: Flags, items: NDArray[Any]) -> None:
        slots = np.where(arriving, (t + delays) % self._slots, self._slots)
        self._items[slots.repeat(self._form.in_sizes), self._places] = items
        self._sent[slots, self._ports] = t

    def take(self, t: int) -> tuple[NDArray[Any], Ints]:
        slot = t % self._slots
        sent, self._sent[slot] = self._sent[slot].copy(), 0
        return self._items[slot], sent

    def in_flight(self, t: int) -> Iterator[InFlight]:
        for slot, port in np.argwhere(self._sent[:-1]).tolist():
            due = t + (slot - t) % self._slots
            yield InFlight(port, int(self._sent[slot, port]), due, self._bytes(slot, port))

    def hold(self, message: InFlight) -> None:
        slot = message.due % self._slots
        self._sent[slot, message.port] = message.sent
        self._bytes(slot, message.port)[:] = message.content

    def _bytes(self, slot: int, port: int) -> Bytes:
        items = self._items[slot, self._ends[port] : self._ends[port + 1]]
        return _as_bytes(items, self._form).reshape(-1)
