"""The base class of a user's own algorithm, and what an agent knows of itself."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from mpi_dopbc.algorithms.user.feedback import Feedback
from mpi_dopbc.algorithms.user.inbox import Inbox
from mpi_dopbc.arrays import Floats, Purpose, generator
from mpi_dopbc.problems.sets import ActionSet


@dataclass(frozen=True, eq=False)
class Me:
    """What an agent knows before round 1. None of it changes.

    Attributes:
        index: This agent's number, from 0.
        agents: N, the number of agents.
        rounds: T, the horizon.
        dimension: d, the length of the joint action.
        constraints: m, the length of g_t.
        block: The slice of the joint action that this agent plays.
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
