"""Where each round's record comes from. A stream lives on rank 0 alone."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from mpi_dopbc.arrays import Floats, Ints, Purpose, generator


class Stream(ABC):
    length: int | None = None  # the rounds that the data covers, where it ends
    sequential = False  # whether records can be had only once, and in order
    reacts = False  # whether a record depends on earlier actions

    @abstractmethod
    def records(self, first: int, count: int) -> Floats:
        """Return the records of rounds `first, ..., first + count - 1`. Rounds count from 1."""

    def observe(self, t: int, action: Floats) -> None:  # noqa: B027
        """Take note of the joint action of round t. Called only where the stream reacts."""


class TableStream(Stream):
    """One row a round; a single row is repeated."""

    def __init__(self, rows: Floats) -> None:
        self._rows = rows
        self.length = len(rows) if len(rows) > 1 else None

    def records(self, first: int, count: int) -> Floats:
        if self.length is None:
            return np.broadcast_to(self._rows, (count, self._rows.shape[1]))
        return self._rows[first - 1 : first - 1 + count]


class SeededStream(Stream):
    """Records drawn by `draw(rng, rounds)`, in pages that each have a generator of their own.

    A record thus depends on the seed and its round alone: not on the window, nor on the horizon.
    """

    _PAGE = 128

    def __init__(self, seed: int, draw: Callable[[np.random.Generator, Ints], Floats]) -> None:
        self._seed, self._draw = seed, draw
        self._number, self._page = -1, np.empty((0, 0))

    def records(self, first: int, count: int) -> Floats:
        parts = []
        while count:
            number, offset = divmod(first - 1, self._PAGE)
            if number != self._number:
                rng = generator(self._seed, Purpose.FEEDBACK, number)
                rounds = number * self._PAGE + 1 + np.arange(self._PAGE)
                self._number, self._page = number, self._draw(rng, rounds)
            parts.append(self._page[offset : offset + count])
            first, count = first + len(parts[-1]), count - len(parts[-1])
        return parts[0] if len(parts) == 1 else np.concatenate(parts)


def waves(rounds: Ints, periods: Floats | float, phases: Floats) -> Floats:
    """Return a sine of each period and phase (as a share of a turn), a row a round."""
    return np.sin(2 * np.pi * (rounds[:, None] / periods + phases))
