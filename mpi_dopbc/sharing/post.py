"""A message of its own for each link, bundled into one for each pair of ranks."""

from __future__ import annotations

import numpy as np
from numpy.typing import DTypeLike

from mpi_dopbc.arrays import Flags, Ints
from mpi_dopbc.sharing.links import Neighbourhood


class Post:
    """Carries `outbox` to the neighbours' `inbox`. Both hold the ports' items one after another.

    Both ends know which links are down, so that costs nothing to say. Whether a sender chose to
    stay silent (`by_choice`) shows in the length of the bundle where two ranks have one link
    between them, and else in a leading bit for each link.
    """

    def __init__(
        self,
        hood: Neighbourhood,
        item: DTypeLike,
        out_sizes: Ints,
        in_sizes: Ints,
        by_choice: bool = False,
    ) -> None:
        self._hood, self._by_choice = hood, by_choice
        self._out_sizes, self._in_sizes = out_sizes, in_sizes
        self.outbox, self.inbox = np.zeros(out_sizes.sum(), item), np.zeros(in_sizes.sum(), item)
        out_ends, in_ends = np.r_[0, np.cumsum(out_sizes)], np.r_[0, np.cumsum(in_sizes)]
        self._out, self._in, self._header = {}, {}, {}
        for peer, ports in hood.ports.items():
            self._out[peer] = self.outbox[out_ends[ports.start] : out_ends[ports.stop]]
            self._in[peer] = self.inbox[in_ends[ports.start] : in_ends[ports.stop]]
            links = ports.stop - ports.start
            self._header[peer] = (links + 7) // 8 if by_choice and links > 1 else 0

        self.always_whole = not (by_choice or hood.links.failure)
        self._send, self._receive = (
            {
                peer: box[peer].view(np.uint8)
                if self.always_whole
                else np.zeros(self._header[peer] + box[peer].nbytes, np.uint8)
                for peer in hood.peers
            }
            for box in (self._out, self._in)
        )
        self.channel = hood.open_channel(self._send, self._receive)

    def deliver(self, speaking: Flags, up: Flags) -> Flags:
        """Send on the `speaking` out-ports, and return the in-ports that got a message."""
        hood, heard = self._hood, up.copy()
        if hood.rank in hood.ports:
            self._in[hood.rank][:] = self._out[hood.rank]
            heard[hood.ports[hood.rank]] = speaking[hood.ports[hood.rank]]
        if self.always_whole:
            self.channel.swap()
            return heard
        reachable = [peer for peer in hood.peers if up[hood.ports[peer]].any()]
        sizes = {peer: self._bundle(peer, speaking[hood.ports[peer]]) for peer in reachable}
        for peer, size in self.channel.swap_parts(sizes).items():
            self._unbundle(peer, size, heard[hood.ports[peer]])
        return heard

    def _bundle(self, peer: int, speaking: Flags) -> int:
        if not speaking.any():
            return 0
        header, sizes = self._header[peer], self._out_sizes[self._hood.ports[peer]]
        body = self._out[peer][np.repeat(speaking, sizes)].view(np.uint8)
        if header:
            self._send[peer][:header] = np.packbits(speaking)
        self._send[peer][header : header + len(body)] = body
        return header + len(body)

    def _unbundle(self, peer: int, size: int, heard: Flags) -> None:
        header, sizes = self._header[peer], self._in_sizes[self._hood.ports[peer]]
        if self._by_choice and not size:
            heard[:] = False
            return
        if header:
            heard[:] = np.unpackbits(self._receive[peer][:header], count=len(heard))
        body = self._receive[peer][header:size].view(self.inbox.dtype)
        self._in[peer][np.repeat(heard, sizes)] = body
