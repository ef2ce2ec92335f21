"""Make a user's own problem, and draw its records. Only rank 0 reads its file and does this."""

from __future__ import annotations

import inspect
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mpi_dopbc.arrays import Floats, Purpose, generator, nearly_equal
from mpi_dopbc.errors import InputError, RowError, explain
from mpi_dopbc.files.user_classes import check_keys, find_class, keys_of
from mpi_dopbc.problems.instance import Findings, Instance, ProblemInputs, Stream, refuse_data
from mpi_dopbc.problems.model import inner_points
from mpi_dopbc.problems.sets import Product
from mpi_dopbc.problems.user import checks
from mpi_dopbc.problems.user.common import SummedModel
from mpi_dopbc.problems.user.model import (
    DERIVATIVES,
    HOOKS,
    CustomModel,
    Shape,
    call,
    defines,
    invoke,
    may_predate_hooks,
    snapshot_of,
)
from mpi_dopbc.problems.user.problem import CommonProblem, Problem

_OFFERED = ("agents", "graph", "data", "seed")

_CHECK_EVERY = 64  # rounds


def build(
    given: str | Problem | type[Problem], inputs: ProblemInputs, parameters: Mapping[str, Any]
) -> Instance:
    """Make a problem from its instance, class or "file.py:Name", and try it on round 1."""
    source = None
    if isinstance(given, str):
        given, source = find_class(given, "--problem")
    if isinstance(given, type) and issubclass(given, Problem):
        problem = _make(given, inputs, parameters, source)
    elif isinstance(given, Problem):
        check_keys("--param", parameters, ())
        refuse_data(inputs)
        problem = given
    else:
        raise InputError(f"a problem is a subclass of mpi_dopbc.Problem, which {given!r} is not")
    name = type(problem).__name__
    checks.check_attributes(problem)
    common = problem if isinstance(problem, CommonProblem) else None
    topology = inputs.topology(int(common.agents) if common else len(problem.sets))
    snapshot = snapshot_of(problem)
    try:
        with np.errstate(all="ignore"):
            stream = CustomStream(problem, snapshot.value, inputs.seed)
            model = (SummedModel if common else CustomModel)(snapshot, stream.record_shape)
            record = stream.records(1, 1)[0]
            model.in_float32 = checks.computed_in_float32(model, record)
            checks.try_hooks(model, record)
            stream.watch(snapshot.value, model.hooks)
            played = model.for_agents()
            local = played.local
            assert isinstance(local, CustomModel)
            doubts = (line for row in played.rows(record) for line in checks.doubts(local, row))
            warnings = [*dict.fromkeys(doubts), *model.hook_warnings]
    except RowError as error:
        raise InputError(f"{name}, tried on round 1 before the run: {error}") from error

    def check(*_: object) -> Findings:  # the hindsight solve may set aside further hooks
        return Findings(warnings=[line for line in model.hook_warnings if line not in warnings])

    return Instance(played, stream, topology, _notes(model), warnings, source, check)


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
    kind: type[Problem], inputs: ProblemInputs, parameters: Mapping[str, Any], source: Path | None
) -> Problem:
    if inspect.isabstract(kind):
        raise InputError(f"{kind.__name__} lacks {' and '.join(sorted(kind.__abstractmethods__))}")
    check_keys("--param", parameters, own_keys(kind))
    accepted = inspect.signature(kind).parameters
    offered: dict[str, Any] = {"seed": inputs.seed}
    if "agents" in accepted or "graph" in accepted:
        topology = inputs.topology(None)
        offered |= {"agents": topology.size, "graph": topology.graph.copy()}
    if "data" not in accepted:
        refuse_data(inputs)
    elif inputs.data is not None:
        offered["data"] = inputs.data
    try:
        return kind(**{key: offered[key] for key in offered if key in accepted}, **parameters)
    except (Exception, SystemExit) as error:
        cause = explain(error, str(source))
        raise InputError(f"{kind.__name__} could not be made: {cause}") from error


class CustomStream(Stream):
    """Calls `feedback` exactly once a round, in order, so the problem may keep any state.

    Args:
        problem: The problem whose `feedback` and `observe` are called.
        original: The copy of it that the agents have, which was made before round 1.
        seed: The run's seed.
    """

    sequential = True

    def __init__(self, problem: Problem, original: Problem, seed: int) -> None:
        self._problem, self._rng = problem, generator(seed, Purpose.FEEDBACK)
        self.reacts = type(problem).observe is not Problem.observe
        self._first = call(problem, "feedback", 0, None, 1, self._rng)
        self.record_shape, self._arguments = self._first.shape, self._first[None]
        if isinstance(original, CommonProblem):
            if self.record_shape[:1] != (original.agents,):
                wanted = f"a row for each of the {original.agents} agents"
                raise RowError(0, f"feedback returned shape {self.record_shape}, not {wanted}")
            self._arguments = self._first
        self._point = inner_points(Product(*original.sets), 1)[0]
        self.watch(original, () if may_predate_hooks(original) else HOOKS)

    def watch(self, original: Problem, hooks: Collection[str]) -> None:
        """Note what the functions and these hooks return, in order to see if that ever changes."""
        functions = _functions(original, len(self._point)).items()
        self._functions = {k: form for k, form in functions if k in hooks or k not in HOOKS}
        self._expected = self._probe(original, 0)

    def records(self, first: int, count: int) -> Floats:
        records = np.empty((count, self._first.size))
        for row, t in enumerate(range(first, first + count)):
            if t == 1:
                record = self._first
            else:
                record = call(self._problem, "feedback", row, self.record_shape, t, self._rng)
            records[row] = record.ravel()
            if t & (t - 1) == 0 or t % _CHECK_EVERY == 0:
                self._check_pure(row)
        return records

    def observe(self, t: int, action: Floats) -> None:
        invoke(self._problem, "observe", 0, t, action.copy())

    def _probe(self, problem: Problem, row: int) -> dict[str, Floats]:
        """Return what each of the user's functions gives at one point, under round 1's record."""

        def results(name: str, shape: Shape, more: list[int]) -> Iterator[Floats]:
            for record in self._arguments:  # the one record, or each agent's row
                yield call(problem, name, row, shape, self._point.copy(), np.array(record), *more)

        return {name: np.array([*results(name, *form)]) for name, form in self._functions.items()}

    def _check_pure(self, row: int) -> None:
        """Catch functions that read changing attributes, which the agents' copies never see."""
        for name, value in self._probe(self._problem, row).items():
            if not nearly_equal(value, self._expected[name]):
                advice = "put whatever changes in the record that feedback returns"
                raise RowError(row, f"{name} depends on more than x and the record; {advice}")


def _functions(problem: Problem, d: int) -> dict[str, tuple[Shape, list[int]]]:
    """Return the shape and any further argument of each function of x that the problem has."""
    sizes, m = [item.size for item in problem.sets], problem.constraints
    agent = int(np.argmax(sizes))
    functions: dict[str, tuple[Shape, list[int]]] = {
        "cost": ((), []),
        "cost_gradient": ((d,), []),
        "cost_gradient_block": ((sizes[agent],), [agent]),
    }
    if m:
        functions["constraint"] = (m,), []
        functions["constraint_jacobian"] = (m, d), []
        functions["constraint_jacobian_block"] = (m, sizes[agent]), [agent]
    return {name: form for name, form in functions.items() if defines(problem, name)}
