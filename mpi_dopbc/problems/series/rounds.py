"""What all forms of demands come to: pairs of agents, and their volumes in each round."""

from __future__ import annotations

from typing import NamedTuple

from mpi_dopbc.arrays import Floats
from mpi_dopbc.files.limits import MAX_FILE_BYTES, check_limit

Pair = tuple[int, int]


class Demands(NamedTuple):
    pairs: list[Pair]  # (source, target), in order
    volumes: Floats  # a row a round
    are_tntp: bool = False


def check_size(source: object, rounds: int, pairs: int) -> None:
    """Refuse a series that would be too large once its absent pairs are written out as zeros."""
    check_limit(source, rounds * pairs, MAX_FILE_BYTES // 8, "numbers (rounds times pairs)")
