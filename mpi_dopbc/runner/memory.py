"""Refuse a run that would not fit in a rank's memory, by the need that its method states."""

from __future__ import annotations

import numpy as np

from mpi_dopbc.algorithms.base import Load, Method, Situation, Tuning
from mpi_dopbc.errors import InputError
from mpi_dopbc.files.limits import MAX_BELIEF_BYTES
from mpi_dopbc.wording import counted, size


def bytes_a_rank(method: Method, situation: Situation, tuning: Tuning) -> float:
    """Return about what the busiest rank holds, or raise InputError if that is too much."""
    load = _load(situation)
    needed = 8 * method.numbers_held(situation, tuning, load)
    if needed > MAX_BELIEF_BYTES:
        late = f", with messages up to {load.longest_delay:,} rounds late" * bool(
            load.longest_delay
        )
        raise InputError(
            f"{situation.settings.algorithm} would need about {size(needed)} on a rank that hosts "
            f"{counted(load.agents, 'agent')}{late}. That is over the limit of "
            f"{MAX_BELIEF_BYTES >> 30} GiB of belief memory; use more ranks or a smaller problem"
            + (", or a shorter --delay" if late else "")
        )
    return needed


def _load(situation: Situation) -> Load:
    links, model = situation.links, situation.model
    hosts = links.rank_of[links.ends]
    ports, remote = (
        max(np.bincount(side, minlength=1).max() for side in chosen.T)
        for chosen in (hosts, hosts[hosts[:, 0] != hosts[:, 1]])
    )
    row_bytes = 8 * (model.dimension + model.constraints)
    delays = situation.conditions.delay_range(np.arange(len(links)), row_bytes)[1]
    if len(delays) and delays.min() > situation.horizon:
        raise InputError(
            f"--delay links: a message of {size(row_bytes)} needs {delays.min():,} rounds even on "
            "the quickest link, which is longer than the whole run; check the bandwidth's unit, "
            "or raise --round-seconds"
        )
    longest = min(int(delays.max(initial=0)), situation.horizon)
    return Load(int(np.bincount(links.rank_of).max()), int(ports), int(remote), longest)
