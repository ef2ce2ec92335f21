"""Distributed online primal-dual optimisation with belief consensus, one MPI rank an agent.

The names in `__all__` are the whole public API; every module is internal. They load on first use,
so importing the package starts neither MPI nor NumPy.
"""

import importlib
from typing import TYPE_CHECKING

from mpi_dopbc.version import __version__ as __version__

__all__ = [
    "ActionSet",
    "Agent",
    "Ball",
    "Box",
    "CommonProblem",
    "ConvexSet",
    "FixedSumBox",
    "InputError",
    "L1Ball",
    "Problem",
    "Product",
    "Result",
    "RunError",
    "SeparableProblem",
    "Simplex",
    "Study",
    "compare",
    "measure",
    "run",
]

_HOMES = (  # the modules that define those names, with the quickest to load first
    "errors",
    "problems.sets",
    "problems.convex_set",
    "problems.user.problem",
    "algorithms.user.agent",
    "api",
)

if TYPE_CHECKING:
    from mpi_dopbc.algorithms.user.agent import Agent
    from mpi_dopbc.api import Result, Study, compare, run
    from mpi_dopbc.errors import InputError, RunError
    from mpi_dopbc.problems.convex_set import ConvexSet
    from mpi_dopbc.problems.sets import ActionSet, Ball, Box, FixedSumBox, L1Ball, Product, Simplex
    from mpi_dopbc.problems.user.problem import CommonProblem, Problem, SeparableProblem, measure
else:

    def __getattr__(name: str) -> object:
        if name in __all__:
            for home in _HOMES:
                if found := getattr(importlib.import_module(f"{__name__}.{home}"), name, None):
                    return found
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
