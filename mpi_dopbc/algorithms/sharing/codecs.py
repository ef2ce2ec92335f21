"""How a row is written into a message. A row is a belief followed by a short tail, the dual."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from mpi_dopbc.arrays import Floats


class Whole:
    """Every entry, at some precision."""

    damping = 1.0  # the share of the consensus step that is safe with such copies

    def __init__(self, belief: int, tail: int, precision: type = np.float64) -> None:
        self.packet = np.dtype([("values", precision, (belief,)), ("tail", precision, (tail,))])

    def encode(self, beliefs: Floats, copies: Floats, packets: Any) -> None:
        """Write into each packet what brings the receiver's copy nearer to the belief."""
        packets["values"] = beliefs

    def decode(self, packets: Any, ports: Any, copies: Floats) -> None:
        """Apply the packets of these ports to their copies."""
        copies[ports] = packets["values"][ports]


class TopK(Whole):
    """The entries that differ most from the receiver's copy, as float32 with their indices.

    What is left out stays in that difference until it is sent, which is error feedback.
    """

    def __init__(self, belief: int, tail: int, share: float) -> None:
        self._k = math.ceil(share * belief)
        index = np.min_scalar_type(belief - 1)
        fields = ("values", np.float32, self._k), ("tail", np.float32, tail), ("at", index, self._k)
        self.packet = np.dtype([(name, kind, (size,)) for name, kind, size in fields])
        self.damping = min(1.0, 4 * share)  # rarely refreshed copies make a full step oscillate

    def encode(self, beliefs: Floats, copies: Floats, packets: Any) -> None:
        # Ranked in float32 and by index among equals, so that rounding does not pick the entries.
        gaps = np.abs(beliefs.astype(np.float32) - copies.astype(np.float32))
        largest = np.argsort(-gaps, axis=1, kind="stable")[:, : self._k]
        packets["at"] = largest
        packets["values"] = np.take_along_axis(beliefs, largest, axis=1)

    def decode(self, packets: Any, ports: Any, copies: Floats) -> None:
        copies[ports[:, None], packets["at"][ports]] = packets["values"][ports]


def make_codec(compress: str | None, belief: int, tail: int) -> Whole:
    kind, _, share = (compress or "").partition(":")
    if kind == "topk":
        return TopK(belief, tail, float(share))
    return Whole(belief, tail, np.float32 if kind == "float32" else np.float64)
