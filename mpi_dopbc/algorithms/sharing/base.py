"""Plain averaging, which is also the interface of every other way of sharing."""

from __future__ import annotations

from typing import Any

from mpi_dopbc.algorithms.state import Stateful
from mpi_dopbc.arrays import Floats
from mpi_dopbc.comm.messages import Form


class Sharing(Stateful):
    """Each agent sends its whole row to its out-neighbours, and takes the W-average."""

    def __init__(self, form: Form) -> None:
        self.form = form

    def send(self, t: int, rows: Floats) -> Any:
        return rows

    def mix(self, rows: Floats, inbox: Any) -> Floats:
        """Return the new rows. The old ones may be overwritten."""
        return inbox.average()
