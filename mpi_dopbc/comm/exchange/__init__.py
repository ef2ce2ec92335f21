"""The exchange, which carries one round's messages, with a class for each form of message.

Choose the exchange that carries a form of message.
"""

from __future__ import annotations

from mpi_dopbc.comm.exchange.arrays import ArrayExchange
from mpi_dopbc.comm.exchange.base import Exchange, Venue
from mpi_dopbc.comm.exchange.packets import PacketExchange
from mpi_dopbc.comm.exchange.rows import IdealRowExchange, RowExchange
from mpi_dopbc.comm.messages import Arrays, Form, Packets, Rows


def open_exchange(venue: Venue, form: Form) -> Exchange:
    match form:
        case Rows():
            return (IdealRowExchange if venue.conditions.ideal else RowExchange)(venue, form)
        case Packets():
            return PacketExchange(venue, form)
        case Arrays():
            return ArrayExchange(venue)
    return Exchange(venue)
