"""The exchange carries one round's messages. There is a class for each form of message."""

from __future__ import annotations

from mpi_dopbc.comm.exchange.arrays import ArrayExchange
from mpi_dopbc.comm.exchange.base import Exchange, ExchangeContext
from mpi_dopbc.comm.exchange.packets import PacketExchange
from mpi_dopbc.comm.exchange.rows import IdealRowExchange, RowExchange
from mpi_dopbc.comm.messages import Arrays, Form, Packets, Rows


def open_exchange(context: ExchangeContext, form: Form) -> Exchange:
    """Return the exchange that carries this form of message."""
    match form:
        case Rows():
            return (IdealRowExchange if context.conditions.ideal else RowExchange)(context, form)
        case Packets():
            return PacketExchange(context, form)
        case Arrays():
            return ArrayExchange(context)
    return Exchange(context)
