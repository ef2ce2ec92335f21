"""The messages that reach a user's agent in one round."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mpi_dopbc.errors import MisuseError


class Message(NamedTuple):
    """A message that arrived.

    Attributes:
        sender: The in-neighbour that sent it.
        sent: The round in which it was sent, which is an earlier one if it is late.
        value: The receiver's own copy of the array.
    """

    sender: int
    sent: int
    value: NDArray[Any]


class Inbox(list[Message]):
    """The messages that arrive in one round: a list ordered by sender, and then oldest first."""

    def __init__(
        self,
        weights: Mapping[int, float],
        own: NDArray[Any] | None,
        messages: Iterable[Message] = (),
    ) -> None:
        self._own, self._weights = own, weights
        self += messages

    def average(self, own: ArrayLike | None = None) -> NDArray[Any]:
        """Return the W-average of the agent's own message and each sender's newest in the inbox.

        The weight of a neighbour from which nothing came goes to the agent itself.

        Args:
            own: What to take for the agent's own message. It is needed only in a round in which
                `send` returned a dictionary or None.
        """
        mine = self._own if own is None else np.asarray(own)
        if mine is None:
            raise MisuseError(
                "inbox.average() needs the agent's own message, but send returned no single array "
                "in this round; pass the agent's own value, as in inbox.average(self.x)"
            )
        values, weights, newest = [mine], [1.0], {}
        for sender, _, value in self:
            newest[sender] = value
        for sender, value in newest.items():
            if value.shape != mine.shape:
                raise MisuseError(
                    f"inbox.average() cannot average the agent's own message, of shape "
                    f"{mine.shape}, with that of agent {sender}, of shape {value.shape}"
                )
            values.append(value)
            weights.append(self._weights[sender])
            weights[0] -= weights[-1]
        return np.array(weights).dot(values)

    def _parts(self) -> tuple[Any, ...]:
        """Return what a checkpoint keeps of it."""
        return self._own, list(self)
