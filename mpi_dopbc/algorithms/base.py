"""What the round loop asks of an algorithm, and what it gives one."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

from mpi_dopbc.algorithms.scales import Scales
from mpi_dopbc.arrays import Floats, State
from mpi_dopbc.problems.model import Model
from mpi_dopbc.problems.sets import Product
from mpi_dopbc.settings import Settings
from mpi_dopbc.sharing.averaging import Averaging
from mpi_dopbc.sharing.base import Sharing
from mpi_dopbc.sharing.gossip import Gossip
from mpi_dopbc.sharing.links import Neighbourhood


@dataclass(frozen=True)
class Tuning:
    """The step that a run uses, with every `auto` resolved. Rank 0 works it out once."""

    rule: str
    exponent: float
    horizon: int
    primal_scale: float
    dual_scale: float
    dual_max: float


class Algorithm(ABC):
    """The agents of one rank under one update rule.

    Each round the loop calls `act` and only then `update`, which alone gets the round's feedback.
    """

    step_rules: ClassVar[tuple[str, ...]]  # the first is the default
    needs_separable: ClassVar[bool] = False
    averages_beliefs: ClassVar[bool] = False  # so --compress and --trigger apply

    sharing: Sharing
    beliefs: Floats | None = None  # each agent's copy of the joint action, if it shares one

    def __init__(self, model: Model, hood: Neighbourhood, settings: Settings, tuning: Tuning):
        self.model, self.hood, self.settings, self.tuning = model, hood, settings, tuning
        self.own = model.blocks(hood.agents)
        self.own_space = Product(*(model.sets[agent] for agent in hood.agents))
        self.prepare()

    @classmethod
    @abstractmethod
    def scale_steps(cls, settings: Settings, scales: Scales) -> tuple[float, float]:
        """Return the primal and the dual step scale."""

    @classmethod
    def default_dual_max(cls, settings: Settings, scales: Scales) -> float | None:
        """Return the `auto` bound on the dual, or None if the rule takes no bound."""
        return None

    @abstractmethod
    def prepare(self) -> None:
        """Set up `sharing` and the state before round 1."""

    @abstractmethod
    def act(self, t: int) -> Floats:
        """Exchange with the neighbours, and return the agents' actions, one after another."""

    @abstractmethod
    def update(self, t: int, record: Floats) -> None:
        """Learn from the feedback of round t."""

    @abstractmethod
    def multipliers(self, t: int) -> Floats:
        """Return each agent's price on each constraint before round t, for the diagnostics."""

    def state(self) -> State:
        """Return everything that changes from round to round."""
        return self.sharing.state()

    def averaging(self, first_row: Floats, space: Product) -> Sharing:
        """Return the averaging that the options call for. A row begins with a point of `space`."""
        compress, trigger = self.settings.compress, self.settings.trigger
        if compress or trigger or self.hood.links.failure:
            return Gossip(self.hood, first_row, space, compress, trigger)
        return Averaging(self.hood, first_row)
