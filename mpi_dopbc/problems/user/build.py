"""Find and make a user's own problem. Only rank 0 reads its file."""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mpi_dopbc.errors import InputError, RowError, explain
from mpi_dopbc.files.user_classes import check_keys, find_class, keys_of
from mpi_dopbc.problems.request import Instance, Request, refuse_data
from mpi_dopbc.problems.user import checks
from mpi_dopbc.problems.user.custom_stream import CustomStream
from mpi_dopbc.problems.user.model import DERIVATIVES, CustomModel, snapshot_of
from mpi_dopbc.problems.user.problem import Problem

_OFFERED = ("agents", "graph", "data", "seed")


def build(
    given: str | Problem | type[Problem], request: Request, parameters: Mapping[str, Any]
) -> Instance:
    source = None
    if isinstance(given, str):
        given, source = find_class(given, "--problem")
    if isinstance(given, type) and issubclass(given, Problem):
        problem = _make(given, request, parameters, source)
    elif isinstance(given, Problem):
        check_keys("--param", parameters, ())
        refuse_data(request)
        problem = given
    else:
        raise InputError(f"a problem is a subclass of mpi_dopbc.Problem, which {given!r} is not")
    name = type(problem).__name__
    checks.check_attributes(problem)
    topology = request.topology(len(problem.sets))
    snapshot = snapshot_of(problem)
    try:
        with np.errstate(all="ignore"):
            stream = CustomStream(problem, snapshot.value, request.seed)
            model, record = CustomModel(snapshot, stream.record_shape), stream.records(1, 1)[0]
            model.in_float32 = checks.computed_in_float32(model, record)
            warnings = checks.broken_promises(model, record)
    except RowError as error:
        raise InputError(f"{name}, tried on round 1 before the run: {error}") from error
    return Instance(model, stream, topology, _notes(model), warnings, source)


def own_keys(kind: type) -> list[str] | None:
    """Return the keys of `--param` that a user's class takes, or None if it takes any."""
    keys = keys_of(kind)
    return None if keys is None else [key for key in keys if key not in _OFFERED]


def _notes(model: CustomModel) -> list[str]:
    notes = [
        f"{DERIVATIVES[name]}: not given, so it is found by finite differences, "
        f"which call {name} twice for each coordinate"
        for name in model.differenced
    ]
    if model.in_float32:
        notes.append(
            f"{' and '.join(sorted(model.in_float32, reverse=True))}: computed in float32, so "
            "differences and the hindsight optimum are good to about 5 digits at best"
        )
    return notes


def _make(
    kind: type[Problem], request: Request, parameters: Mapping[str, Any], source: Path | None
) -> Problem:
    if inspect.isabstract(kind):
        raise InputError(f"{kind.__name__} lacks {' and '.join(sorted(kind.__abstractmethods__))}")
    check_keys("--param", parameters, own_keys(kind))
    accepted = inspect.signature(kind).parameters
    offered: dict[str, Any] = {"seed": request.seed}
    if "agents" in accepted or "graph" in accepted:
        topology = request.topology(None)
        offered |= {"agents": topology.size, "graph": topology.graph.copy()}
    if "data" not in accepted:
        refuse_data(request)
    elif request.data is not None:
        offered["data"] = request.data
    try:
        return kind(**{key: offered[key] for key in offered if key in accepted}, **parameters)
    except (Exception, SystemExit) as error:
        cause = explain(error, str(source))
        raise InputError(f"{kind.__name__} could not be made: {cause}") from error
