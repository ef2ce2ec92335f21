"""State is declared by annotating its attribute, so rebinding that attribute loses nothing.

One declaration, such as `rows: ByAgent`, serves both checkpoints, which must not depend on the
ranks, and agents that sleep.
"""

from __future__ import annotations

import enum
from collections.abc import Iterator
from typing import Annotated, Any, get_type_hints

from numpy.typing import NDArray


class Per(enum.Enum):
    """What the rows of an array of state stand for."""

    AGENT = enum.auto()
    COORDINATE = enum.auto()
    OUT_PORT = enum.auto()
    IN_PORT = enum.auto()
    RUN = enum.auto()


ByAgent = Annotated[NDArray[Any], Per.AGENT]
ByCoordinate = Annotated[NDArray[Any], Per.COORDINATE]  # of the rank's own blocks
ByOutPort = Annotated[NDArray[Any], Per.OUT_PORT]
ByInPort = Annotated[NDArray[Any], Per.IN_PORT]
SameOnAllRanks = Annotated[NDArray[Any], Per.RUN]


class Stateful:
    """Has arrays that change from round to round. So may any attribute that is itself `Stateful`.

    Their names go into checkpoints, so those of one method's parts must all differ.
    """

    def declared(self) -> Iterator[tuple[Stateful, str, Per]]:
        """Yield the owner, the name and the rows of each array of state, here and in the parts."""
        for name, hint in get_type_hints(type(self), include_extras=True).items():
            for per in getattr(hint, "__metadata__", ()):
                if isinstance(per, Per) and hasattr(self, name):
                    yield self, name, per
        for part in vars(self).values():
            if isinstance(part, Stateful):
                yield from part.declared()
