"""Call one of a user's agents, and check what it returns.

Every error names the user's own line, also on ranks that never read the user's file.
"""

from __future__ import annotations

import copy
import dis
import inspect
import math
import reprlib
import traceback
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from types import CodeType, MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpi_dopbc.algorithms.base import RunContext
from mpi_dopbc.algorithms.user.agent import Agent, Feedback, Inbox, Me, Message
from mpi_dopbc.arrays import Floats, Ints
from mpi_dopbc.errors import MisuseError, RowError, listing
from mpi_dopbc.files import packing


class Recipe:
    """What each rank needs to make the agents that it hosts, and to point to a line of their class.

    Make it on rank 0: code loses its file's name on the way to the others.
    """

    def __init__(self, kind: type[Agent], parameters: Mapping[str, Any]) -> None:
        self.kind, self.parameters = kind, dict(parameters)
        self._files = {code.co_qualname: code.co_filename for code in _methods(kind)}

    def describe_exception(self, name: str, error: BaseException) -> str:
        """Return the cause, and the user's own innermost line when the method `name` failed."""
        known = isinstance(error, MisuseError | RowError)
        cause = f"failed: {error}" if known else f"raised {type(error).__name__}: {error}"
        methods = {code.co_filename: code for code in _methods(self.kind)}
        frames = list(traceback.walk_tb(error.__traceback__))
        if isinstance(error, RowError):  # a problem's, whose frames may look like the agent's
            frames = frames[:2]
        for frame, line in reversed(frames):
            if (file := frame.f_code.co_filename) in methods:
                code = frame.f_code if frame.f_code.co_qualname in self._files else methods[file]
                return f"{cause} ({self._place(code, {line})})"
        return f"{cause} ({self.place_of_definition(name)})"  # the call itself failed

    def place_of_return(self, name: str) -> str:
        """Return the place of the `return` statements of a method."""
        code = getattr(inspect.unwrap(getattr(self.kind, name)), "__code__", None)
        return self._place(code, _lines(code, "RETURN_")) if code else self.kind.__name__

    def place_of_definition(self, name: str) -> str:
        """Return the place where a method begins."""
        found = (code for code in _methods(self.kind) if code.co_name == name)
        return next((self._place(code, set()) for code in found), self.kind.__name__)

    def place_of_attribute(self, name: str) -> str:
        """Return the place where an attribute is assigned."""
        for code in _methods(self.kind):
            if lines := _lines(code, "STORE_ATTR", name):
                return self._place(code, lines)
        return self.kind.__name__

    def _place(self, code: CodeType, lines: set[int]) -> str:
        file = self._files.get(code.co_qualname, code.co_filename)
        return f"{file}, line {' or '.join(map(str, sorted(lines or {code.co_firstlineno})))}"


class AgentProxy:
    """Makes an agent, calls it, and checks what it returns. A failure is a RowError of its row.

    Args:
        row: The agent's place among those of its rank.
        index: Its number.
        entering: The links into it.
        ports: Its out-ports by out-neighbour.
        feedback_of: Makes a round's feedback from its record.
    """

    def __init__(
        self,
        recipe: Recipe,
        context: RunContext,
        row: int,
        index: int,
        entering: Ints,
        ports: Mapping[int, int],
        feedback_of: Callable[[Floats], Feedback],
    ) -> None:
        self._recipe, self._row, self._ports = recipe, row, ports
        self.me = me = _introduce(context, index, entering, tuple(sorted(ports)))
        self._weights = dict(me.weights)
        given = copy.deepcopy(recipe.parameters)  # or the agents on one rank would share them
        fixed = {"me": me, "me.set": me.set, "me.joint_set": me.joint_set, "me.weights": me.weights}
        self._known = fixed | dict(_functions(given))
        self._composites = [
            packing.Composite(Message, iter, Message),
            packing.Composite(Inbox, Inbox._parts, partial(Inbox, self._weights)),
            packing.Composite(Feedback, Feedback._parts, feedback_of),
        ]
        try:
            self.agent = recipe.kind(me, **given)
        except (Exception, SystemExit) as error:
            raise self._failure("__init__", error) from error
        self.inbox = Inbox(self._weights, None)

    def send(self, t: int, outbox: list[NDArray[Any] | None]) -> None:
        """Put the agent's messages in its out-ports' places, and begin its inbox."""
        own = None
        try:
            returned = self.agent.send(t)
            if isinstance(returned, dict):
                for neighbour, message in returned.items():
                    if neighbour not in self._ports:
                        raise _not_a_neighbour(neighbour, self.me)
                    if message is not None:
                        outbox[self._ports[neighbour]] = _as_message(message)
            elif returned is not None:
                own = _as_message(returned)
                for port in self._ports.values():
                    outbox[port] = own
        except (Exception, SystemExit) as error:
            raise self._failure("send", error) from error
        self.inbox = Inbox(self._weights, own)

    def act(self, t: int) -> Floats:
        self.inbox.sort()  # no two messages have the same sender and round
        try:
            return _as_action(self.agent.act(t, self.inbox), self.me)
        except (Exception, SystemExit) as error:
            raise self._failure("act", error) from error

    def update(self, t: int, feedback: Feedback) -> None:
        try:
            self.agent.update(t, feedback)
        except (Exception, SystemExit) as error:
            raise self._failure("update", error) from error

    def exposed(self, name: str, size: int) -> Floats:
        """Return the attribute `belief` or `dual`, which must be so many numbers."""
        try:
            return np.asarray(getattr(self.agent, name), dtype=float).reshape(size)
        except Exception as error:
            raise self._attribute_failure(name, f"is not {size} numbers ({error})") from error

    def saved(self) -> bytes:
        """Return the agent's attributes, for a checkpoint."""
        state: Any = object.__getstate__(self.agent) or {}  # a pair if it has __slots__ too
        attributes = (state[0] or {}) | state[1] if isinstance(state, tuple) else state
        try:
            return packing.pack(attributes, self._known, self._composites)
        except packing.UnsavableError as error:
            cause = (
                f"cannot be saved in a checkpoint, since it holds {error}; keep numbers, text, "
                "arrays, and lists or dictionaries of those, and make anything fixed a class "
                "attribute"
            )
            raise self._attribute_failure(error.key, cause) from error

    def restore(self, saved: bytes) -> None:
        vars(self.agent).clear()
        for name, value in packing.unpack(saved, self._known, self._composites).items():
            object.__setattr__(self.agent, name, value)

    def _failure(self, method: str, error: BaseException) -> RowError:
        if isinstance(error, ReturnError):
            return RowError(self._row, f"{method} {error} ({self._recipe.place_of_return(method)})")
        return RowError(self._row, f"{method} {self._recipe.describe_exception(method, error)}")

    def _attribute_failure(self, name: str, cause: str) -> RowError:
        place = self._recipe.place_of_attribute(name)
        return RowError(self._row, f"the attribute `{name}` {cause} ({place})")


def _functions(value: Any, name: str = "") -> Iterator[tuple[str, Any]]:
    """Yield the functions and classes among the parameters, each with a name for its place.

    They hold nothing that changes, so a checkpoint needs only that name. Any other object might.
    """
    if isinstance(value, dict | list | tuple):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _functions(item, f"{name}[{key}]" if name else str(key))
    elif inspect.isroutine(value) or isinstance(value, type | partial | np.ufunc):
        yield name, value


def _introduce(
    context: RunContext, index: int, entering: Ints, out_neighbours: tuple[int, ...]
) -> Me:
    model, links = context.model, context.links
    pairs = zip(links.senders[entering].tolist(), links.weights[entering].tolist(), strict=True)
    weights = dict(sorted(pairs))  # so that sums do not depend on the ranks
    first = int(model.starts[index])
    return Me(
        index,
        len(model.sets),
        context.horizon,
        model.dimension,
        model.constraints,
        slice(first, first + int(model.sizes[index])),
        model.sets[index],
        model.space,
        tuple(weights),
        out_neighbours,
        MappingProxyType(weights | {index: 1 - sum(weights.values())}),
        model.start,
        context.settings.seed,
    )


class ReturnError(Exception):
    """An agent's method returned something wrong. The message follows that method's name."""


def _as_message(returned: Any) -> NDArray[Any]:
    """Return a copy of a message."""
    message = _as_numbers(returned, "biufc")
    if message.ndim != 1:
        remedy = "numpy.ravel" if message.ndim else "numpy.array([value])"
        raise ReturnError(f"returned a message of shape {message.shape}, not 1-D; try {remedy}")
    square = message.dot(message)  # the quickest way to meet a NaN
    if square != square and len(places := np.flatnonzero(np.isnan(message))):
        raise ReturnError(f"returned a message with a NaN at index {places[0]}")
    return message if message.dtype.isnative else message.astype(message.dtype.newbyteorder())


def _not_a_neighbour(key: Any, me: Me) -> ReturnError:
    shown = key.item() if isinstance(key, np.generic) else key
    choices = listing("agent", me.out_neighbours) if me.out_neighbours else "nobody"
    return ReturnError(
        f"returned a message for {shown!r}, which is not a neighbour; it can send to {choices}"
    )


def _as_action(returned: Any, me: Me) -> Floats:
    action, size = _as_numbers(returned, "biuf").astype(float, copy=False), me.set.size
    if action.shape != (size,):
        if action.shape or size != 1:
            remedy = "; return its own block, x[me.block]" if action.size == me.dimension else ""
            raise ReturnError(f"returned an action of shape {action.shape}, not ({size},){remedy}")
        action = action.reshape(1)
    miss = me.set.project(action) - action
    if miss.dot(miss) == 0:
        return action
    if not np.isfinite(action).all():
        raise ReturnError("returned an action that is NaN or infinite")
    # An average of points of the set, or one in float32, may lie outside by its rounding.
    allowed = 1e-6 * np.abs(action).max() + 1e-12 * me.set.bounded().diameter
    if (distance := math.sqrt(miss.dot(miss))) > allowed:
        raise ReturnError(
            f"returned an action that is outside the agent's set, by {distance:.3g}; "
            "me.set.project gives the nearest point inside"
        )
    return action


def _as_numbers(returned: Any, kinds: str) -> NDArray[Any]:
    try:
        numbers = np.array(returned)
    except (TypeError, ValueError):
        numbers = np.array(None)
    if numbers.dtype.kind not in kinds:
        shown = " ".join(reprlib.repr(returned).split())
        raise ReturnError(f"returned {shown}, which is not one array of numbers")
    return numbers


def _methods(kind: type) -> Iterator[CodeType]:
    for owner in kind.__mro__:
        if not owner.__module__.startswith("mpi_dopbc."):
            members = (inspect.unwrap(one) for one in vars(owner).values() if callable(one))
            yield from (member.__code__ for member in members if inspect.isfunction(member))


def _lines(code: CodeType, operation: str, argument: str | None = None) -> set[int]:
    return {
        step.positions.lineno
        for step in dis.get_instructions(code)
        if step.opname.startswith(operation) and argument in (None, step.argval)
        if step.positions and step.positions.lineno
    }
