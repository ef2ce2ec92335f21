"""The table of built-in problems, and the one way from a `--problem` to an instance."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from typing import Any

from mpi_dopbc.errors import unknown
from mpi_dopbc.problems import custom, demand_response, least_squares, qp, routing_setup, sensing
from mpi_dopbc.problems.problem import Problem
from mpi_dopbc.problems.request import Instance, Request, check_names
from mpi_dopbc.user_code import names_a_class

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
    if problem not in PROBLEMS:
        raise unknown("problem", problem, PROBLEMS)
    builder = PROBLEMS[problem]
    check_names(parameters, list(inspect.signature(builder).parameters.values())[1:])
    return builder(request, **parameters)
