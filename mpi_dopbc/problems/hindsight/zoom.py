"""Narrow the bounds that stand in for infinity, within which no solver can place a small answer."""

from __future__ import annotations

import numpy as np

from mpi_dopbc.arrays import Floats
from mpi_dopbc.problems.sets import Box, Product

_WIDE = 1e3  # a width; narrower boxes are taken to be meant
_NEAR, _KEPT = 1e-4, 1e-3  # shares of the width


def narrowed(space: Product, x: Floats) -> Product | None:
    """Return the set with each wide interval cut down where x is at about its smallest value."""
    widths, smallest = space.upper - space.lower, np.clip(0, space.lower, space.upper)
    boxes = np.repeat([isinstance(piece, Box) for piece in space.pieces], np.diff(space.offsets))
    chosen = boxes & (widths > _WIDE) & (np.abs(x - smallest) < _NEAR * widths)
    if not chosen.any():
        return None
    reach = np.where(chosen, _KEPT * widths, np.inf)
    lower, upper = np.fmax(space.lower, smallest - reach), np.fmin(space.upper, smallest + reach)
    spans = map(slice, space.offsets[:-1], space.offsets[1:])
    return Product(
        *(
            Box(lower[span], upper[span]) if isinstance(piece, Box) else piece
            for piece, span in zip(space.pieces, spans, strict=True)
        )
    )


def is_held_back(whole: Product, part: Product, x: Floats) -> bool:
    """Whether x is at a bound that only the part has. If not, it is optimal in the whole."""
    margin = 1e-3 * (part.upper - part.lower)
    low = (part.lower > whole.lower) & (x < part.lower + margin)
    high = (part.upper < whole.upper) & (x > part.upper - margin)
    return bool((low | high).any())
