"""What a caller asks for."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Job:
    """One run. Every rank passes a job, but only that of rank 0 is read."""

    options: dict[str, Any]  # those that were given, as `read_options` returns them
    # By option, what Python gave that no settings file can hold.
    objects: dict[str, Any] = field(default_factory=dict)
    # A comparison fixes this for all its runs, and lets the ranks beyond a run's agents idle.
    default_agents: int | None = None
