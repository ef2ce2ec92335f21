"""The base class of a user's own problem."""

from __future__ import annotations

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from mpi_dopbc.arrays import Floats
from mpi_dopbc.errors import InputError
from mpi_dopbc.problems.sets import ActionSet

# The marks on a user's classes and methods, under names that they cannot have for other ends.
_VECTORISED, _MEASURE = "_mpi_dopbc_vectorised", "_mpi_dopbc_measure"

Marked = TypeVar("Marked", bound=Callable[..., Any])


class Problem(ABC):
    """A sequence of convex costs f_t and constraints g_t <= 0 on the joint action x.

    Only `sets` and `cost` are required. A derivative that is left out is found by finite
    differences, and the best fixed action by a general solver.

    Rank 0 calls `feedback` once a round, in order, and broadcasts the numbers that it returns: the
    round's `record`. The functions of `x` and `record` run on every rank, on a copy of the problem
    made before round 1, so whatever changes from round to round must be in the record.

    Given as a class, a problem is made with the `--param` values as keyword arguments, and with
    those of `agents`, `graph`, `data` and `seed` that its `__init__` names.

    In `class Mine(Problem, vectorised=True)` and its subclasses, x has a row for each of n points.
    The four functions then return n, n x d, n x m and n x m x d numbers, or anything that
    broadcasts to those.
    """

    def __init_subclass__(cls, vectorised: bool | None = None, **others: Any) -> None:
        super().__init_subclass__(**others)
        if vectorised is not None:
            setattr(cls, _VECTORISED, bool(vectorised))

    sets: Sequence[ActionSet]
    """Each agent's action set. x is their actions, one after another, and has length d."""

    constraints: int = 0
    """m, the length of g_t."""

    start: ArrayLike | None = None
    """Every agent's first belief; the centre of the sets if None."""

    separable: bool = False
    """Whether f_t and g_t are sums of terms in one agent's action each, as some methods need."""

    def feedback(self, t: int, rng: np.random.Generator) -> ArrayLike:
        """Return the record of round t (from 1): numbers, of the same shape in every round."""
        return ()

    def observe(self, t: int, action: Floats) -> None:  # noqa: B027
        """Override this to react: it gets the joint action of round t before `feedback(t + 1)`."""

    @abstractmethod
    def cost(self, x: Floats, record: Floats) -> float:
        """Return f_t(x)."""

    def constraint(self, x: Floats, record: Floats) -> ArrayLike:
        """Return g_t(x): m numbers."""
        return ()

    # Derivatives. Give each whole, or by blocks, or both ways, or not at all.

    def cost_gradient(self, x: Floats, record: Floats) -> ArrayLike:
        """Return a gradient or subgradient of f_t at x: d numbers."""
        return ()

    def constraint_jacobian(self, x: Floats, record: Floats) -> ArrayLike:
        """Return the Jacobian of g_t at x: m x d numbers, as an array or a SciPy sparse matrix."""
        return ()

    def cost_gradient_block(self, x: Floats, record: Floats, agent: int) -> ArrayLike:
        """Return the entries of the gradient of f_t at x that belong to this agent's action."""
        return ()

    def constraint_jacobian_block(self, x: Floats, record: Floats, agent: int) -> ArrayLike:
        """Return the columns of the Jacobian of g_t at x that belong to this agent's action."""
        return ()

    # Quicker ways to the best fixed action. `records` holds the record of each round along its
    # first axis. For dynamic regret these are also called with one round at a time.

    def cvxpy_cost(self, x: Any, records: Floats) -> Any:
        """Return the sum of f_t(x) over the rounds, as an expression in the CVXPY vector x."""
        return None

    def cvxpy_constraints(self, x: Any, records: Floats) -> list[Any]:
        """Return CVXPY constraints which say that g_t(x) <= 0 in all the rounds."""
        return []

    def hindsight_optimum(self, records: Floats) -> ArrayLike | None:
        """Return the best fixed action over the rounds, or None to leave it to the solvers."""
        return None


class CommonProblem(Problem):
    """All agents seek one decision in `set`, and each sees only its own loss and constraints.

    `feedback` returns a row for each agent, and the functions of `x` and `record` are given one
    such row: they are that agent's f_it and g_it. Each agent plays a whole point, which is scored
    on everybody's rows. So `observe` gets N points, and the hindsight hooks get T x N rows, whose
    costs they add up and whose constraints must all hold. The rest is as for `Problem`.
    """

    agents: int
    """N, the number of agents."""

    set: ActionSet
    """The set of the common decision, whose length is d."""

    @property
    def sets(self) -> Sequence[ActionSet]:  # type: ignore[override]
        """The one set, as a list."""
        return [self.set]

    def feedback(self, t: int, rng: np.random.Generator) -> ArrayLike:
        """Return the rows of round t along a first axis. By default row i is the number i."""
        return np.arange(self.agents)


class SeparableProblem(Problem):
    """Each agent plays its own block, and f_t and g_t are sums with one term for each agent.

    `feedback` returns a row for each agent. The functions of `x` and `record` are given one
    agent's block and row, and are that agent's terms f_it and g_it. The rest is as for `Problem`:
    `start`, `observe`, the hindsight hooks and measures have the joint action and whole records.
    """

    separable = True

    def feedback(self, t: int, rng: np.random.Generator) -> ArrayLike:
        """Return the rows of round t along a first axis. By default row i is the number i."""
        return np.arange(len(self.sets))


def measure(method: Marked) -> Marked:
    """Mark a problem's method `name(self, x, record)` as a measure: a number for each round.

    x is the round's executed joint action, or in the common form the N points. `record` is the
    whole record. The mean over the rounds is `summary["measures"][name]`.
    """
    if not inspect.isfunction(method):
        raise InputError(f"@measure marks a method name(self, x, record), which {method!r} is not")
    setattr(method, _MEASURE, True)
    return method


def measures_of(problem: Problem) -> list[str]:
    """Return the names of its measures, in the order in which its classes define them."""
    marked = (
        name
        for kind in reversed(type(problem).__mro__)
        for name, member in vars(kind).items()
        if inspect.getattr_static(_function_in(member), _MEASURE, False)
    )
    return [name for name in dict.fromkeys(marked) if callable(getattr(problem, name))]


def _function_in(member: Any) -> Any:
    return member.__func__ if isinstance(member, staticmethod | classmethod) else member


def is_vectorised(problem: Problem) -> bool:
    """Whether the problem's functions take many points at once."""
    return getattr(type(problem), _VECTORISED, False)


def takes_rows(problem: Problem) -> bool:
    """Whether the problem's functions take an agent's row of the record, and not all of it."""
    return isinstance(problem, CommonProblem | SeparableProblem)
