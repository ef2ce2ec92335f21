"""The public `Agent`, the base class of a user's own algorithm."""

from __future__ import annotations

import numbers
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar

from numpy.typing import ArrayLike

from mpi_dopbc.errors import InputError

if TYPE_CHECKING:
    from mpi_dopbc.algorithms.user.feedback import Feedback
    from mpi_dopbc.algorithms.user.inbox import Inbox
    from mpi_dopbc.algorithms.user.me import Me

Messages = ArrayLike | Mapping[int, ArrayLike | None] | None

# The class keywords are kept under names that no class of a user's has for its own ends.
_VECTORISED, _EXCHANGES = "_mpi_dopbc_vectorised", "_mpi_dopbc_exchanges"


class Agent(ABC):
    """One agent of a distributed online algorithm. Subclass it, and give the class as `algorithm`.

    In each round t, from 1, every agent sends, then acts on the messages that arrived, and only
    then sees f_t and g_t and updates. An agent that sleeps through a round is not called in it.

    Keep whatever changes in attributes. Numbers, text, arrays, and lists and dictionaries of those
    are checkpointed. If an agent has an attribute `belief` (d numbers) or `dual` (m numbers), the
    report draws the consensus error or the dual from it.

    Two class keywords are inherited by subclasses. `class Mine(Agent, exchanges=2)` fixes the
    number of exchanges in a round. With `vectorised=True`, one object serves all the agents of a
    rank, and arrays have a first axis for them. The class attribute `per_agent` then names the
    attributes that change, each of which has a row for each agent.

    Args:
        me: What this agent knows of itself, the problem and its neighbours. A subclass may name
            further arguments, which `--set` gives.
    """

    bandit: ClassVar[bool] = False
    """Set this to True to be given the values of f_t and g_t, but no derivatives."""

    def __init_subclass__(
        cls, vectorised: bool | None = None, exchanges: int | None = None, **others: Any
    ) -> None:
        super().__init_subclass__(**others)
        if vectorised is not None:
            setattr(cls, _VECTORISED, bool(vectorised))
        if exchanges is not None:
            if not isinstance(exchanges, numbers.Integral) or exchanges < 1:
                raise InputError(
                    f"{cls.__name__}: `exchanges` is a whole number, 1 or more, not {exchanges!r}"
                )
            setattr(cls, _EXCHANGES, int(exchanges))

    def __init__(self, me: Me) -> None:
        self.me = me

    def send(self, t: int) -> Messages:
        """Return this round's messages. Each is copied, and counted as the bytes of its array.

        Args:
            t: The round.

        Returns:
            A 1-D array for all out-neighbours, or a dictionary of such arrays by out-neighbour, or
            None for no message. Length and numeric type may differ from message to message.
        """
        return None

    def reply(self, t: int, inbox: Inbox) -> Messages:
        """Return the next messages, as `send` does. Each exchange but a round's last ends here.

        Args:
            t: The round.
            inbox: The messages that arrive in this exchange.
        """
        return inbox.average()

    @abstractmethod
    def act(self, t: int, inbox: Inbox) -> ArrayLike:
        """Return this agent's block of the executed action, which must lie in `me.set`.

        Args:
            t: The round.
            inbox: The messages that arrive in this round's last exchange.
        """

    @abstractmethod
    def update(self, t: int, feedback: Feedback) -> None:
        """Learn from the round that was just played.

        Args:
            t: The round.
            feedback: f_t and g_t, which may be evaluated at any joint point.
        """


def is_vectorised(kind: type[Agent]) -> bool:
    return getattr(kind, _VECTORISED, False)


def fixed_exchanges(kind: type[Agent]) -> int | None:
    return getattr(kind, _EXCHANGES, None)
