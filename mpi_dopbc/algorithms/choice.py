"""The way of sharing that the options and the network call for, and the memory that it takes."""

from __future__ import annotations

from mpi_dopbc.algorithms.averaging import Compressed, Sharing
from mpi_dopbc.algorithms.base import RankLoad, RunContext
from mpi_dopbc.algorithms.relaying import Flooding, Relay
from mpi_dopbc.arrays import Floats
from mpi_dopbc.comm.conditions import Conditions
from mpi_dopbc.comm.links import Neighbourhood
from mpi_dopbc.comm.messages import Rows
from mpi_dopbc.problems.sets import Product


def averaging(
    context: RunContext, neighbourhood: Neighbourhood, first_row: Floats, space: Product
) -> Sharing:
    """Return the averaging of rows that begin with a point of `space`."""
    if context.settings.compress or context.settings.trigger:
        return Compressed(context, neighbourhood, first_row, space)
    return Sharing(Rows(len(first_row)))


def relaying(context: RunContext, neighbourhood: Neighbourhood, width: int) -> Sharing:
    kind = Relay if _routes_hold(context.conditions) else Flooding
    return kind(context, neighbourhood, width)


def rows_averaged(context: RunContext, load: RankLoad) -> float:
    """Return about how many rows a rank holds under `averaging`."""
    if context.settings.compress or context.settings.trigger:
        return load.agents + load.ports * (6 + load.longest_delay)
    if context.conditions.ideal:
        return 2 * (load.agents + load.remote_ports)
    return 2 * load.agents + load.ports * (3 + load.longest_delay)


def rows_relayed(context: RunContext, load: RankLoad) -> float:
    """Return the same under `relaying`."""
    if not _routes_hold(context.conditions):
        return 5 * load.agents + load.ports * (2 + load.longest_delay)
    return load.agents * (2.5 if context.conditions.ideal else 5 + load.longest_delay)


def _routes_hold(conditions: Conditions) -> bool:
    """Whether fixed routes serve: every message arrives, or links only fail briefly at random."""
    if conditions.late:
        return conditions.reliable
    return not (conditions.lossy or conditions.sleepy or conditions.changing)
