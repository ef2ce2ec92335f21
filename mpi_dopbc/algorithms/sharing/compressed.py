"""Averaging with messages that are compressed, or held back until the belief has moved."""

from __future__ import annotations

import numpy as np

from mpi_dopbc.algorithms.base import Situation
from mpi_dopbc.algorithms.sharing.base import Sharing
from mpi_dopbc.algorithms.sharing.codecs import make_codec
from mpi_dopbc.algorithms.state import ByInPort, ByOutPort
from mpi_dopbc.arrays import Floats
from mpi_dopbc.comm.links import Neighbourhood
from mpi_dopbc.comm.messages import PacketInbox, Packets
from mpi_dopbc.problems.sets import Product


class Compressed(Sharing):
    """x_i += sum over working links of W_ij (copy of x_j - copy of x_i).

    Both ends of a link hold the same two copies, so what one gains the other loses, and the mean
    belief stays put however coarse the copies are. Where messages are one-way, late or lost, the
    ends cannot agree on copies, and an agent averages with whatever arrives instead. The tail of a
    row is always averaged in that way.
    """

    sent: ByOutPort  # the copies
    heard: ByInPort
    form: Packets

    def __init__(
        self, situation: Situation, near: Neighbourhood, first_row: Floats, space: Product
    ) -> None:
        settings, d = situation.settings, space.size
        self._space, self._trigger, self._out_rows = space, settings.trigger, near.out_rows
        self._codec = make_codec(settings.compress, d, len(first_row) - d)
        super().__init__(Packets(near, self._codec.packet, by_choice=self._trigger is not None))
        self.sent = np.tile(first_row[:d], (len(near.leaving), 1))
        self.heard = np.tile(first_row[:d], (len(near.entering), 1))
        self._way_back = near.ways_back() if situation.conditions.two_way(near.links) else None

    def send(self, t: int, rows: Floats) -> Packets:
        beliefs, tails = np.hsplit(rows[self._out_rows], [self._space.size])
        if self._trigger is not None:
            moved = np.linalg.norm(beliefs - self.sent, axis=1)
            self.form.speaking = moved > self._trigger * self._space.diameter / t**0.5
        self._codec.encode(beliefs, self.sent, self.form.outbox)
        self.form.outbox["tail"] = tails
        return self.form

    def mix(self, rows: Floats, inbox: PacketInbox) -> Floats:
        beliefs, tails = rows[:, : self._space.size], rows[:, self._space.size :]
        codec, form = self._codec, self.form
        codec.decode(form.outbox, np.flatnonzero(form.speaking & inbox.out_open), self.sent)
        codec.decode(inbox.items, np.flatnonzero(inbox.heard), self.heard)
        if self._way_back is None:
            beliefs += inbox.pull(beliefs, self.heard)
        else:
            gaps = self.heard - self.sent[self._way_back]
            beliefs += inbox.weighted_sum(codec.damping * gaps, inbox.in_open)
        beliefs[:] = self._space.project(beliefs)  # stale or rounded copies can overshoot
        tails += inbox.pull(tails, inbox.items["tail"])
        return rows
