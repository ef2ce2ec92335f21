"""The public `Agent`, the base class of a user's own algorithm, and all that it is handed."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mpi_dopbc.arrays import Floats, Purpose, generator
from mpi_dopbc.errors import MisuseError
from mpi_dopbc.problems.model import Model, Oracle
from mpi_dopbc.problems.sets import ActionSet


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


class Feedback:
    """The cost f_t and the constraints g_t of one round. Every result is a new array.

    Each method takes `x`, any joint point of d numbers. Under `Agent.bandit` the two that give
    derivatives are an error. An agent may keep it for a later round. On a `CommonProblem` these
    are the agent's own loss f_it and constraints g_it.
    """

    def __init__(self, model: Model, oracle: Oracle | None, record: Floats) -> None:
        self._model, self._oracle, self._record = model, oracle, record
        # One call of the oracle gives three of the four answers, so the last is kept.
        self._point = b""
        self._answers: tuple[Floats, ...] = ()

    def cost(self, x: ArrayLike) -> float:
        """Return f_t(x)."""
        return float(self._model.values(self._checked(x), self._record[None])[0][0])

    def cost_gradient(self, x: ArrayLike) -> Floats:
        """Return the gradient of f_t at x: d numbers."""
        return self._linearised(x)[0].copy()

    def constraint(self, x: ArrayLike) -> Floats:
        """Return g_t(x): m numbers."""
        if self._answers and np.asarray(x, dtype=float).tobytes() == self._point:
            return self._answers[1][0].copy()
        return self._model.values(self._checked(x), self._record[None])[1][0].copy()

    def constraint_jacobian(self, x: ArrayLike) -> Floats:
        """Return the Jacobian of g_t at x: m x d numbers."""
        return self._linearised(x)[2].T.copy()

    def _parts(self) -> tuple[Floats]:
        """Return what a checkpoint keeps of it."""
        return (self._record,)

    def _linearised(self, x: ArrayLike) -> tuple[Floats, ...]:
        if self._oracle is None:
            raise MisuseError("this agent sets `bandit`, so it is given values but no derivatives")
        if (point := np.asarray(x, dtype=float).tobytes()) != self._point or not self._answers:
            self._answers, self._point = self._oracle(self._checked(x), self._record), point
        return self._answers

    def _checked(self, x: ArrayLike) -> Floats:
        """Return x as the only row of an array of points."""
        point, d = np.array(x, dtype=float), self._model.dimension
        if point.shape != (d,):
            raise MisuseError(
                f"the feedback takes a joint point, of shape ({d},), not one of shape {point.shape}"
            )
        if not math.isfinite(point.dot(point)) and not np.isfinite(point).all():
            raise MisuseError("the feedback was asked at a point that is NaN or infinite")
        return point[None]


@dataclass(frozen=True, eq=False)
class Me:
    """What an agent knows before round 1. None of it changes.

    Attributes:
        index: This agent's number, from 0.
        agents: N, the number of agents.
        rounds: T, the horizon.
        dimension: d, the length of the joint action.
        constraints: m, the length of g_t.
        block: The slice of the joint action that this agent plays; all of it on a `CommonProblem`.
        set: The set of its block.
        joint_set: The set of the joint action.
        in_neighbours: The agents that can send to it, in order.
        out_neighbours: The agents to which it can send, in order.
        weights: Its row of W: a weight for each in-neighbour and for itself. They sum to 1.
    """

    index: int
    agents: int
    rounds: int
    dimension: int
    constraints: int
    block: slice
    set: ActionSet
    joint_set: ActionSet
    in_neighbours: tuple[int, ...]
    out_neighbours: tuple[int, ...]
    weights: Mapping[int, float]
    _start: Floats = field(repr=False)
    _seed: int = field(repr=False)

    @property
    def start(self) -> Floats:
        """The joint action at which all agents begin, as a new array each time."""
        return self._start.copy()

    def rng(self, t: int) -> np.random.Generator:
        """Return a new generator that depends on `--seed`, this agent and t alone.

        Args:
            t: The round, or 0 before the first. Two calls with one t give the same numbers.
        """
        return generator(self._seed, Purpose.AGENTS, self.index, t)


class Agent(ABC):
    """One agent of a distributed online algorithm. Subclass it, and give the class as `algorithm`.

    In each round t, from 1, every agent sends, then acts on the messages that arrived, and only
    then sees f_t and g_t and updates. An agent that sleeps through a round is not called in it.

    Keep whatever changes in attributes. Numbers, text, arrays, and lists and dictionaries of those
    are checkpointed. If an agent has an attribute `belief` (d numbers) or `dual` (m numbers), the
    report draws the consensus error or the dual from it.

    Args:
        me: What this agent knows of itself, the problem and its neighbours. A subclass may name
            further arguments, which `--set` gives.
    """

    bandit: ClassVar[bool] = False
    """Set this to True to be given the values of f_t and g_t, but no derivatives."""

    def __init__(self, me: Me) -> None:
        self.me = me

    def send(self, t: int) -> ArrayLike | Mapping[int, ArrayLike | None] | None:
        """Return this round's messages. Each is copied, and counted as the bytes of its array.

        Args:
            t: The round.

        Returns:
            A 1-D array for all out-neighbours, or a dictionary of such arrays by out-neighbour, or
            None for no message. Length and numeric type may differ from message to message.
        """
        return None

    @abstractmethod
    def act(self, t: int, inbox: Inbox) -> ArrayLike:
        """Return this agent's block of the executed action, which must lie in `me.set`.

        Args:
            t: The round.
            inbox: The messages that arrive in this round.
        """

    @abstractmethod
    def update(self, t: int, feedback: Feedback) -> None:
        """Learn from the round that was just played.

        Args:
            t: The round.
            feedback: f_t and g_t, which may be evaluated at any joint point.
        """
