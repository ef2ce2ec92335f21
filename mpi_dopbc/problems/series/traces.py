"""The entry points for `--data` that changes with time: traffic demands, and the loads of homes."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mpi_dopbc.arrays import Floats
from mpi_dopbc.errors import InputError
from mpi_dopbc.files.archive import is_collection, members
from mpi_dopbc.files.clock import TIME_UNITS
from mpi_dopbc.files.roles import Roles
from mpi_dopbc.files.table import read_table
from mpi_dopbc.files.text import read_bytes
from mpi_dopbc.network.attributes import BIT_RATES, unit_scale
from mpi_dopbc.network.formats.tntp import is_trips, read_trips
from mpi_dopbc.network.topology import Topology
from mpi_dopbc.problems.series.demand_tables import Demands, Pair
from mpi_dopbc.problems.series.demands import read_series
from mpi_dopbc.problems.series.load_columns import LOAD_ROLES
from mpi_dopbc.problems.series.loads import read_load_table

_OPTION = "--data-columns"
_DEMAND_ROLES = {
    "time": TIME_UNITS,
    "source": (),
    "target": (),
    "value": tuple(BIT_RATES),
    "ignore": (),
}


def read_demands(
    path: Path, topology: Topology, roles: Mapping[str, Any], notes: list[str]
) -> Demands:
    """Return the demands in a file, a folder or an archive. `notes` is told what was assumed."""
    chosen = Roles(_OPTION, roles, _DEMAND_ROLES)
    if is_collection(path):
        demands = read_series(path, members(path), topology, chosen, notes)
    elif not is_trips(path):
        demands = read_series(path, [(path, read_bytes(path))], topology, chosen, notes)
    elif roles:
        raise InputError(f"{path}: TNTP trips have no columns for {_OPTION} to name")
    else:
        demands = Demands(*as_one_row(read_trips(path, topology)), are_tntp=True)
    if unit := chosen.unit("value"):
        factor = (unit_scale("bandwidth", unit) or 1.0) / _capacity_unit(topology)
        notes.append(f"demands: multiplied by {factor:g}, from {unit} to the capacities' unit")
        return demands._replace(volumes=factor * demands.volumes)
    return demands


def read_loads(
    path: Path, roles: Mapping[str, Any] | None = None, notes: list[str] | None = None
) -> tuple[Floats, Floats, list[str]]:
    """Return the prices (days x hours), the loads (days x hours x homes) and the homes' names."""
    chosen = Roles(_OPTION, roles or {}, LOAD_ROLES)
    return read_load_table(read_table(path), chosen, [] if notes is None else notes)


def as_one_row(demands: Mapping[Pair, float]) -> tuple[list[Pair], Floats]:
    """Return fixed demands as their pairs in order, and one round of volumes."""
    pairs = sorted(demands)
    return pairs, np.array([[demands[pair] for pair in pairs]], dtype=float)


def _capacity_unit(topology: Topology) -> float:
    """Return the bit/s in one unit of capacity, from the links that have both values."""
    links = [link for link in topology.graph.edges.values() if link.get("capacity")]
    if not (
        ratios := [link["bandwidth"] / link["capacity"] for link in links if "bandwidth" in link]
    ):
        raise InputError(
            f"{_OPTION} gives the demands a unit, but the capacities of {topology.name} have none "
            "to convert it to; give it as in --topology-columns capacity=COLUMN:Mbps"
        )
    return float(np.median(ratios))
