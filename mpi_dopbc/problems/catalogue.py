"""The table of built-in problems, and the one way from a `--problem` to an instance."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from typing import Any

from mpi_dopbc.errors import unknown
from mpi_dopbc.problems import custom, demand_response, least_squares, qp, routing_setup, sensing
from mpi_dopbc.problems.problem import Problem
from mpi_dopbc.problems.request import Instance, Request
from mpi_dopbc.user_code.classes import check_keys, find_class, keys_of, names_a_class

# A builder's keyword arguments are the problem's `--param` keys.
PROBLEMS: dict[str, Callable[..., Instance]] = {
    "least-squares": least_squares.build,
    "tracking": least_squares.build_tracking,
    "qp": qp.build,
    "routing": routing_setup.build,
    "demand-response": demand_response.build,
    "sensing": sensing.build,
}


def build_problem(
    problem: str | Problem | type[Problem], request: Request, parameters: Mapping[str, Any]
) -> Instance:
    if not isinstance(problem, str) or names_a_class(problem):
        return custom.build(problem, request, parameters)
    check_keys("--param", parameters, problem_keys(problem))
    return PROBLEMS[problem](request, **parameters)


def problem_keys(problem: Any) -> Collection[str] | None:
    """Return the keys of `--param` that a problem takes, or None if it takes any."""
    if isinstance(problem, str) and not names_a_class(problem):
        if problem not in PROBLEMS:
            raise unknown("problem", problem, PROBLEMS)
        return keys_of(PROBLEMS[problem], skip=1)
    kind = find_class(problem, "--problem")[0] if isinstance(problem, str) else problem
    return custom.own_keys(kind) if isinstance(kind, type) else ()
