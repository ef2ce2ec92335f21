"""The exchange carries the agents' messages. There is a class for each form of message."""

from __future__ import annotations

from mpi_dopbc.comm.exchange.arrays import ArrayExchange
from mpi_dopbc.comm.exchange.base import Exchange, ExchangeContext
from mpi_dopbc.comm.exchange.packets import PacketExchange
from mpi_dopbc.comm.exchange.rows import IdealRowExchange, RowExchange
from mpi_dopbc.comm.exchange.tables import TableExchange
from mpi_dopbc.comm.messages import Arrays, Form, Packets, Rows, Tables


def open_exchange(context: ExchangeContext, form: Form) -> Exchange:
    """Return the exchange that carries this form of message."""
    match form:
        case Rows():
            is_steady = context.conditions.ideal and not context.neighbourhood.links.by_round
            return (IdealRowExchange if is_steady else RowExchange)(context, form)
        case Packets():
            return PacketExchange(context, form)
        case Arrays():
            return ArrayExchange(context)
        case Tables():
            return TableExchange(context)
    return Exchange(context)
