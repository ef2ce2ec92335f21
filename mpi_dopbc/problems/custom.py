"""Find and make a user's own problem. Only rank 0 reads its file."""

from __future__ import annotations

import importlib
import importlib.util
import inspect
import sys
from collections.abc import Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle
import numpy as np

from mpi_dopbc.errors import InputError, RowError, explain, unknown
from mpi_dopbc.problems import checks
from mpi_dopbc.problems.adapter import CustomStream, Snapshot
from mpi_dopbc.problems.problem import Problem
from mpi_dopbc.problems.request import Instance, Request, check_names, refuse_data

_OFFERED = ("agents", "graph", "data", "seed")


def build(
    given: str | Problem | type[Problem], request: Request, parameters: Mapping[str, Any]
) -> Instance:
    source = None
    if isinstance(given, str):
        given, source = _find(given)
    if isinstance(given, type) and issubclass(given, Problem):
        problem = _make(given, request, parameters, source)
    elif isinstance(given, Problem):
        check_names(parameters, [])
        refuse_data(request)
        problem = given
    else:
        raise InputError(f"a problem is a subclass of mpi_dopbc.Problem, which {given!r} is not")
    name = type(problem).__name__
    checks.check_attributes(problem)
    topology = request.topology(len(problem.sets))
    snapshot = Snapshot(problem, source.parent if source else None)
    try:
        with np.errstate(all="ignore"):
            stream = CustomStream(problem, snapshot, request.seed)
            warnings = checks.broken_promises(stream.model, stream.records(1, 1)[0])
    except RowError as error:
        raise InputError(f"{name}, tried on round 1 before the run: {error}") from error
    return Instance(stream.model, stream, topology, [], warnings, source)


def _find(spec: str) -> tuple[Any, Path | None]:
    where, _, name = spec.rpartition(":")
    if not where or not name:
        raise InputError(f"--problem {spec} needs the name of a class: file.py:Name")
    path = Path(where).resolve()
    if where.endswith(".py") and not path.is_file():
        raise InputError(f"{where}: no such file")
    folder = str(path.parent if where.endswith(".py") else Path.cwd())
    if folder not in sys.path:
        sys.path.append(folder)
    try:
        module = _execute(path) if where.endswith(".py") else importlib.import_module(where)
    except (Exception, SystemExit) as error:
        raise InputError(f"{where} does not load: {explain(error, str(path))}") from error
    if not hasattr(module, name):
        classes = [key for key, value in vars(module).items() if isinstance(value, type)]
        raise InputError(f"{where}: {unknown('class', name, classes)}")
    cloudpickle.register_pickle_by_value(module)  # the other ranks may not see the file
    file = getattr(module, "__file__", None)
    return getattr(module, name), Path(file) if file else None


def _execute(path: Path) -> ModuleType:
    module = ModuleType(f"_mpi_dopbc_problem_{path.stem}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    exec(compile(path.read_bytes(), path, "exec", dont_inherit=True), vars(module))
    return module


def _make(
    kind: type[Problem], request: Request, parameters: Mapping[str, Any], source: Path | None
) -> Problem:
    if inspect.isabstract(kind):
        raise InputError(f"{kind.__name__} lacks {' and '.join(sorted(kind.__abstractmethods__))}")
    accepted = inspect.signature(kind).parameters
    check_names(parameters, [item for item in accepted.values() if item.name not in _OFFERED])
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
