"""What `scale` and `bench` share: a folder of timings, the limit on noise, and the platform."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mpi_dopbc.comm.transport.machine import in_cores
from mpi_dopbc.errors import InputError
from mpi_dopbc.results.folder import Folder
from mpi_dopbc.wording import first_few

MOST_NOISE = 0.25  # the share by which the repeats of a timing may differ
PLATFORM = {  # the shape of what `World.describe` returns
    "date": str,
    "job_id": (str, None),
    "library": str,
    "quota": (int | float, None),
    "nodes": [
        {"host": str, "machine": int, "cpu": str, "ranks": [int], "names": [str], "binding": [str]}
    ],
}
_MOST_LISTED = 16  # of a node's ranks


class TimingsFolder(Folder):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.timings = path / "timings.csv"

    @classmethod
    def refuse_used(cls, out: str | None) -> None:
        try:
            super().refuse_used(out)
        except InputError as error:  # timings of two jobs do not compare, so none is resumed
            raise InputError(str(error).removesuffix(", or go on with --resume")) from error


def platform_facts(platform: Mapping[str, Any]) -> dict[str, str]:
    facts = {
        "date": platform["date"],
        "MPI library": platform["library"],
        "job": platform["job_id"],
        "CPU quota": platform["quota"] and in_cores(platform["quota"]),
    }
    return {name: text for name, text in facts.items() if text}


def node_cells(node: Mapping[str, Any]) -> list[str]:
    """Return a node's host, machine, CPU, ranks and bindings as text."""
    bindings = node["binding"]
    bound = f"each {bindings[0]}" if len(set(bindings)) == 1 else first_few(bindings, _MOST_LISTED)
    ranks = first_few(node["ranks"], _MOST_LISTED)
    return [node["host"], str(node["machine"]), node["cpu"], ranks, bound]
