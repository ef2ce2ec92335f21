"""Check the messages and the actions that a user's agent returns."""

from __future__ import annotations

import math
import reprlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpi_dopbc.algorithms.user.me import Me, OwnSets
from mpi_dopbc.arrays import Flags, Floats
from mpi_dopbc.errors import listing
from mpi_dopbc.problems.model import Selection
from mpi_dopbc.problems.sets import ActionSet


class ReturnError(Exception):
    """An agent's method returned something wrong. The message follows that method's name."""

    def __init__(self, cause: str, row: int | None = None) -> None:
        super().__init__(cause)
        self.row = row  # of a vectorised agent, if one row is at fault


def as_message(returned: Any) -> NDArray[Any]:
    """Return a copy of a plain agent's message."""
    message = _as_numbers(returned, "biufc")
    if message.ndim != 1:
        remedy = "numpy.ravel" if message.ndim else "numpy.array([value])"
        raise ReturnError(f"returned a message of shape {message.shape}, not 1-D; try {remedy}")
    square = message.dot(message)  # the quickest way to meet a NaN
    if square != square and len(places := np.flatnonzero(np.isnan(message))):
        raise ReturnError(f"returned a message with a NaN at index {places[0]}")
    return message


def as_messages(returned: Any, agents: int, asleep: Flags | None) -> NDArray[Any] | None:
    """Return a copy of a vectorised agent's messages."""
    if returned is None:
        return None
    if isinstance(returned, dict):
        raise ReturnError("returned a dictionary, but a vectorised agent sends one row to all")
    messages = _as_numbers(returned, "biufc")
    if messages.ndim != 2 or len(messages) != agents:
        raise ReturnError(
            f"returned messages of shape {messages.shape}, not one row an agent: ({agents}, length)"
        )
    square = (flat := messages.ravel()).dot(flat)
    for row, place in np.argwhere(np.isnan(messages)).tolist() if square != square else ():
        if asleep is None or not asleep[row]:
            raise ReturnError(f"returned a message with a NaN at index {place}", row)
    return messages


def not_a_neighbour(key: Any, me: Me) -> ReturnError:
    shown = key.item() if isinstance(key, np.generic) else key
    choices = listing("agent", me.out_neighbours) if me.out_neighbours else "nobody"
    return ReturnError(
        f"returned a message for {shown!r}, which is not a neighbour; it can send to {choices}"
    )


def as_action(returned: Any, me: Me) -> Floats:
    """Return a plain agent's action."""
    action, size = _as_numbers(returned, "biuf").astype(float, copy=False), me.set.size
    if action.shape != (size,):
        if action.shape or size != 1:
            raise _wrong_shape(action, (size,), action.size == me.dimension)
        action = action.reshape(1)
    miss = me.set.project(action) - action
    if miss.dot(miss) != 0:
        _check_distance(action, miss, me.set)
    return action


def as_actions(returned: Any, sets: OwnSets, own: Selection, asleep: Flags | None) -> Floats:
    """Return a vectorised agent's actions, one after another. Those of sleepers do not count."""
    actions, shape = _as_numbers(returned, "biuf").astype(float, copy=False), sets.shape
    if actions.shape not in (shape, own.rows.shape):
        raise _wrong_shape(actions, shape, actions.shape[1:] == (sets.dimension,))
    actions = actions.ravel()
    misses = sets.project_flat(actions) - actions
    if misses.dot(misses) != 0:
        is_rounding = np.abs(misses) <= 1e-12 * np.abs(actions)
        for row in dict.fromkeys(own.rows[~is_rounding].tolist()):
            if asleep is None or not asleep[row]:
                entries = own.rows == row
                _check_distance(actions[entries], misses[entries], sets.sets[row], row)
    return actions


def _wrong_shape(action: Floats, shape: tuple[int, ...], is_joint: bool) -> ReturnError:
    remedy = "; return its own block, x[me.block]" if is_joint else ""
    return ReturnError(f"returned an action of shape {action.shape}, not {shape}{remedy}")


def _check_distance(
    action: Floats, miss: Floats, own_set: ActionSet, row: int | None = None
) -> None:
    if not np.isfinite(action).all():
        raise ReturnError("returned an action that is NaN or infinite", row)
    # An average of points of the set, or one in float32, may lie outside by its rounding.
    allowed = 1e-6 * np.abs(action).max() + 1e-12 * own_set.bounded().diameter
    if (distance := math.sqrt(miss.dot(miss))) > allowed:
        raise ReturnError(
            f"returned an action that is outside the agent's set, by {distance:.3g}; "
            "me.set.project gives the nearest point inside",
            row,
        )


def _as_numbers(returned: Any, kinds: str) -> NDArray[Any]:
    """Return a copy as an array, in this machine's order of bytes."""
    try:
        numbers = np.array(returned)
    except (TypeError, ValueError):
        numbers = np.array(None)
    if numbers.dtype.kind not in kinds:
        shown = " ".join(reprlib.repr(returned).split())
        raise ReturnError(f"returned {shown}, which is not one array of numbers")
    return numbers if numbers.dtype.isnative else numbers.astype(numbers.dtype.newbyteorder())
