"""The table of built-in problems, and the one way from a `--problem` to an instance."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from typing import Any

from mpi_dopbc.errors import unknown
from mpi_dopbc.files.user_classes import check_keys, defaults_of, find_class, keys_of, names_a_class
from mpi_dopbc.problems import demand_response, learning, least_squares, qp, sensing
from mpi_dopbc.problems.instance import Instance, ProblemInputs
from mpi_dopbc.problems.routing import build as routing
from mpi_dopbc.problems.user import build as user
from mpi_dopbc.problems.user.problem import Problem

# A builder's keyword arguments are the problem's `--param` keys.
PROBLEMS: dict[str, Callable[..., Instance]] = {
    "least-squares": least_squares.build,
    "tracking": least_squares.build_tracking,
    "qp": qp.build,
    "routing": routing.build,
    "demand-response": demand_response.build,
    "sensing": sensing.build,
    "logistic": learning.build_logistic,
    "ridge": learning.build_ridge,
}


def build_problem(
    problem: str | Problem | type[Problem], inputs: ProblemInputs, parameters: Mapping[str, Any]
) -> Instance:
    if not isinstance(problem, str) or names_a_class(problem):
        return user.build(problem, inputs, parameters)
    check_keys("--param", parameters, problem_keys(problem))
    return PROBLEMS[problem](inputs, **parameters)


def problem_keys(problem: Any) -> Collection[str] | None:
    """Return the keys of `--param` that a problem takes, or None if it takes any."""
    if (maker := _maker(problem)) is None:
        return ()
    return user.own_keys(maker) if isinstance(maker, type) else keys_of(maker, skip=1)


def problem_defaults(problem: Any) -> dict[str, Any]:
    """Return the values that the keys of `--param` have if they are left out."""
    return defaults_of(maker) if (maker := _maker(problem)) else {}


def _maker(problem: Any) -> Callable[..., Any] | None:
    """Return the built-in function or the user's class that takes the keys, if there is one."""
    if isinstance(problem, str) and not names_a_class(problem):
        if problem not in PROBLEMS:
            raise unknown("problem", problem, PROBLEMS)
        return PROBLEMS[problem]
    kind = find_class(problem, "--problem")[0] if isinstance(problem, str) else problem
    return kind if isinstance(kind, type) else None
