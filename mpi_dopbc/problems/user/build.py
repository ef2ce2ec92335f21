"""Make a user's own problem, and draw its records. Only rank 0 reads its file and does this."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mpi_dopbc.arrays import Floats, Purpose, generator, nearly_equal
from mpi_dopbc.errors import InputError, RowError, explain
from mpi_dopbc.files.frames import Frame
from mpi_dopbc.files.user_classes import check_keys, find_class, keys_of
from mpi_dopbc.problems.instance import Findings, Instance, ProblemInputs, Stream, refuse_data
from mpi_dopbc.problems.model import inner_points
from mpi_dopbc.problems.sets import Product
from mpi_dopbc.problems.user import checks
from mpi_dopbc.problems.user.common import SummedModel
from mpi_dopbc.problems.user.measures import measured, measured_once
from mpi_dopbc.problems.user.model import (
    DERIVATIVES,
    HOOKS,
    CustomModel,
    as_array,
    call,
    defines,
    invoke,
    may_predate_hooks,
    shapes_of,
    snapshot_of,
)
from mpi_dopbc.problems.user.problem import (
    CommonProblem,
    Problem,
    SeparableProblem,
    is_vectorised,
    measures_of,
    takes_rows,
)
from mpi_dopbc.problems.user.separable import SeparableModel
from mpi_dopbc.problems.user.vectorised import VectorisedCalls, VectorisedModel, check_rows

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
            model = _kind_of_model(problem)(snapshot, stream.record_shape)
            record = stream.records(1, 1)[0]
            model.in_float32 = checks.computed_in_float32(model, record)
            if is_vectorised(problem):
                check_rows(model, record)
                stream.check_record = functools.partial(check_rows, model)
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

    def measure(name: str, actions: Floats, records: Floats) -> Floats:
        actions = actions.reshape(len(actions), *played.action_shape)
        records = records.reshape(len(records), *stream.record_shape)
        return measured(snapshot.value, name, actions, records)

    measures = {one: functools.partial(measure, one) for one in measures_of(problem)}
    return Instance(played, stream, topology, _notes(model), warnings, source, check, measures)


def _kind_of_model(problem: Problem) -> type[CustomModel]:
    if isinstance(problem, CommonProblem):
        return SummedModel
    if isinstance(problem, SeparableProblem):
        return SeparableModel
    return VectorisedModel if is_vectorised(problem) else CustomModel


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
        offered["data"] = inputs.data.item if isinstance(inputs.data, Frame) else inputs.data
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
    check_record: Callable[[Floats], None] | None = None  # called in rounds 2, 4, 8, ...

    def __init__(self, problem: Problem, original: Problem, seed: int) -> None:
        self._problem, self._rng = problem, generator(seed, Purpose.FEEDBACK)
        self.reacts = type(problem).observe is not Problem.observe
        self._first = call(problem, "feedback", 0, None, 1, self._rng)
        self.record_shape = self._first.shape
        point = inner_points(Product(*original.sets), 1)[0]
        # Where the functions are watched: at one point, or at one for each agent's row.
        self._points, self._arguments = [point], self._first[None]
        if takes_rows(original):
            if isinstance(original, CommonProblem):
                self._points = [point] * original.agents
            else:
                self._points = np.split(point, np.cumsum([one.size for one in original.sets])[:-1])
            if self.record_shape[:1] != (len(self._points),):
                wanted = f"a row for each of the {len(self._points)} agents"
                raise RowError(0, f"feedback returned shape {self.record_shape}, not {wanted}")
            self._arguments = self._first
        self._action = np.array(self._points) if isinstance(original, CommonProblem) else point
        self._measures = measures_of(original)
        self.watch(original, () if may_predate_hooks(original) else HOOKS)

    def watch(self, original: Problem, hooks: Collection[str]) -> None:
        """Note what the functions and these hooks return, in order to see if that ever changes."""
        names = (name + way for name in shapes_of(0, 0) for way in ("", "_block"))
        self._watched = [
            name
            for name in names
            if (name in hooks or not name.endswith("_block")) and defines(original, name)
            if original.constraints or name.startswith("cost")
        ]
        self._expected = self._probe(original)

    def records(self, first: int, count: int) -> Floats:
        problem, shape = self._problem, self.record_shape
        records = np.empty((count, *shape))
        for row, t in enumerate(range(first, first + count)):
            if t == 1:
                records[row] = self._first
            else:
                returned = invoke(problem, "feedback", row, t, self._rng)
                records[row] = as_array(returned, "feedback", row, shape)
            if t & (t - 1) == 0 or t % _CHECK_EVERY == 0:
                try:
                    self._check_pure()
                    if self.check_record and t > 1 and t & (t - 1) == 0:
                        with np.errstate(all="ignore"):
                            self.check_record(records[row].ravel())
                except RowError as error:
                    error.row = row
                    raise
        return records.reshape(count, self._first.size)

    def observe(self, t: int, action: Floats) -> None:
        invoke(self._problem, "observe", 0, t, action.copy())

    def _probe(self, problem: Problem) -> dict[str, Floats]:
        """Return what the user's functions and measures give at fixed points in round 1."""
        with np.errstate(all="ignore"):
            return self._probe_functions(problem) | {
                name: np.array([measured_once(problem, name, 0, self._action, self._first)])
                for name in self._measures
            }

    def _probe_functions(self, problem: Problem) -> dict[str, Floats]:
        if is_vectorised(problem):
            points = np.array(self._points)
            calls = VectorisedCalls(problem, points.shape[1])
            return {name: calls.whole(name, points, self._first) for name in self._watched}

        def results(name: str) -> Iterator[Floats]:
            for x, record in zip(self._points, self._arguments, strict=True):
                size, more = len(x), []
                if name in HOOKS:  # a derivative by block is watched in the largest
                    sizes = [item.size for item in problem.sets]
                    size, more = max(sizes), [int(np.argmax(sizes))]
                if size or name in DERIVATIVES:
                    shape = shapes_of(problem.constraints, size)[name.removesuffix("_block")]
                    yield call(problem, name, 0, shape, x.copy(), np.array(record), *more).ravel()

        return {name: np.concatenate([(), *results(name)]) for name in self._watched}

    def _check_pure(self) -> None:
        """Catch functions that read changing attributes, which the agents' copies never see."""
        for name, value in self._probe(self._problem).items():
            expected = self._expected[name]
            if value.tobytes() != expected.tobytes() and not nearly_equal(value, expected):
                advice = "put whatever changes in the record that feedback returns"
                raise RowError(0, f"{name} depends on more than x and the record; {advice}")
