"""Averaging link by link, for links that fail and messages that are compressed or held back."""

from __future__ import annotations

import numpy as np

from mpi_dopbc.arrays import Floats, Rows, State, matrix
from mpi_dopbc.problems.sets import Product
from mpi_dopbc.sharing.base import Sharing
from mpi_dopbc.sharing.codecs import make_codec
from mpi_dopbc.sharing.links import Neighbourhood
from mpi_dopbc.sharing.post import Post


class Gossip(Sharing):
    """x_i += sum over working links of W_ij (copy of x_j - copy of x_i).

    Both ends of a link hold the same two copies, so what one gains the other loses and the mean
    belief stays put however coarse the copies are. With exact copies this is W_t x, where a failed
    link's weight has gone to the diagonal. The tail of a row is averaged with those that arrive.
    """

    def __init__(
        self,
        hood: Neighbourhood,
        first_row: Floats,
        space: Product,
        compress: str | None,
        trigger: float | None,
    ) -> None:
        super().__init__(hood, np.tile(first_row, (len(hood.agents), 1)))
        d, ports = space.size, len(hood.leaving)
        self._space, self._trigger = space, trigger
        self._beliefs, self._tails = self.rows[:, :d], self.rows[:, d:]
        self._codec = make_codec(compress, d, len(first_row) - d)
        self._sent, self._heard = np.tile(first_row[:d], (2, ports, 1))
        one_each = np.ones(ports, np.intp)
        self._post = Post(hood, self._codec.packet, one_each, one_each, trigger is not None)
        self.channel = self._post.channel
        self.message_bytes[:] = self._codec.packet.itemsize
        shape = (len(hood.agents), ports)
        self._weigh = matrix(hood.in_weights, hood.in_rows, np.arange(ports), shape)

    def mix(self, t: int) -> None:
        hood, codec, post = self.hood, self._codec, self._post
        beliefs, wanted = self._beliefs[hood.out_rows], None
        if self._trigger is not None:
            moved = np.linalg.norm(beliefs - self._sent, axis=1)
            wanted = moved > self._trigger * self._space.diameter / t**0.5
        speaking, up = self._decide(t, wanted)

        codec.encode(beliefs, self._sent, post.outbox)
        post.outbox["tail"] = self._tails[hood.out_rows]
        heard = post.deliver(speaking, up)
        codec.decode(post.outbox, np.flatnonzero(speaking), self._sent)
        codec.decode(post.inbox, np.flatnonzero(heard), self._heard)

        gaps = self._heard - self._sent[hood.back]
        gaps *= codec.damping * up[:, None]
        self._beliefs += self._weigh @ gaps
        if wanted is not None or not codec.exact:
            self._beliefs[:] = self._space.project(self._beliefs)  # stale copies can overshoot
        tail_gaps = post.inbox["tail"] - self._tails[hood.in_rows]
        self._tails += self._weigh @ np.where(heard[:, None], tail_gaps, 0.0)

    def state(self) -> State:
        if self._codec.exact and self._trigger is None:
            return super().state()  # each copy is replaced before it is used
        sent, heard = Rows(self.hood.leaving, self._sent), Rows(self.hood.entering, self._heard)
        return super().state() | {"sent": sent, "heard": heard}
