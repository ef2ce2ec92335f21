"""The usual mistakes in what a user's agent returns. Each message completes "send ..." or so."""

from __future__ import annotations

import math
import reprlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpi_dopbc.algorithms.user.agent import Me
from mpi_dopbc.arrays import Floats
from mpi_dopbc.errors import listing


class ReturnError(Exception):
    """A method of an agent returned something that it must not."""


def as_message(returned: Any) -> NDArray[Any]:
    """Return a copy of a message."""
    message = _as_numbers(returned, "biufc")
    if message.ndim != 1:
        remedy = "numpy.ravel" if message.ndim else "numpy.array([value])"
        raise ReturnError(f"returned a message of shape {message.shape}, not 1-D; try {remedy}")
    square = message.dot(message)  # the quickest way to meet a NaN
    if square != square and len(places := np.flatnonzero(np.isnan(message))):
        raise ReturnError(f"returned a message with a NaN at index {places[0]}")
    return message if message.dtype.isnative else message.astype(message.dtype.newbyteorder())


def not_a_neighbour(key: Any, me: Me) -> ReturnError:
    shown = key.item() if isinstance(key, np.generic) else key
    choices = listing("agent", me.out_neighbours) if me.out_neighbours else "nobody"
    return ReturnError(
        f"returned a message for {shown!r}, which is not a neighbour; it can send to {choices}"
    )


def as_action(returned: Any, me: Me) -> Floats:
    action, size = _as_numbers(returned, "biuf").astype(float, copy=False), me.set.size
    if action.shape != (size,):
        if action.shape or size != 1:
            remedy = "; return its own block, x[me.block]" if action.size == me.dimension else ""
            raise ReturnError(f"returned an action of shape {action.shape}, not ({size},){remedy}")
        action = action.reshape(1)
    miss = me.set.project(action) - action
    if miss.dot(miss) == 0:
        return action
    if not np.isfinite(action).all():
        raise ReturnError("returned an action that is NaN or infinite")
    # An average of points of the set, or one in float32, may lie outside by its rounding.
    allowed = 1e-6 * np.abs(action).max() + 1e-12 * me.set.diameter
    if (distance := math.sqrt(miss.dot(miss))) > allowed:
        raise ReturnError(
            f"returned an action that is outside the agent's set, by {distance:.3g}; "
            "me.set.project gives the nearest point inside"
        )
    return action


def _as_numbers(returned: Any, kinds: str) -> NDArray[Any]:
    try:
        numbers = np.array(returned)
    except (TypeError, ValueError):
        numbers = np.array(None)
    if numbers.dtype.kind not in kinds:
        shown = " ".join(reprlib.repr(returned).split())
        raise ReturnError(f"returned {shown}, which is not one array of numbers")
    return numbers
