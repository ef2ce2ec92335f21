"""Relaying where no route can be relied on: the newest copy of a block goes by every way."""

from __future__ import annotations

import numpy as np

from mpi_dopbc.algorithms.base import Situation
from mpi_dopbc.algorithms.sharing.base import Sharing
from mpi_dopbc.algorithms.state import ByAgent
from mpi_dopbc.arrays import Floats
from mpi_dopbc.comm.links import Neighbourhood
from mpi_dopbc.comm.messages import PacketInbox, Packets


class Flooding(Sharing):
    """A message is the sender's whole row, with a stamp on each block.

    A stamp is the round in which the block's owner sent that copy. Of each block the receiver
    keeps the copy with the latest stamp. The tail of a row is averaged with W.
    """

    stamps: ByAgent
    form: Packets

    def __init__(self, situation: Situation, near: Neighbourhood, width: int) -> None:
        model, agents = situation.model, len(situation.model.sets)
        stamp = np.min_scalar_type(situation.horizon)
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
