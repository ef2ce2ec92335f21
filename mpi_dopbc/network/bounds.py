"""What is known of a figure that can be too dear to find exactly on a large graph.

Each search counts its own work and stops at a fixed allowance. No clock is read, so a graph gets
the same figures on a slow machine as on a quick one.
"""

from __future__ import annotations

from typing import Generic, NamedTuple, TypeVar

Number = TypeVar("Number", int, float)


class Bounds(NamedTuple, Generic[Number]):
    """The figure lies from `least` to `most`. An `estimate` of it is not guaranteed."""

    least: Number
    most: Number
    estimate: Number | None = None

    @property
    def exact(self) -> Number | None:
        """The figure, if the bounds meet."""
        return self.least if self.least == self.most else None


def exactly(value: Number) -> Bounds[Number]:
    return Bounds(value, value)
