"""The ranks of a job do one command, which is rank 0's. Refuse ranks that were asked for another.

The words need not be the same. A rank may leave options out, or spell them differently.
"""

from __future__ import annotations

import argparse
import contextlib
import logging
import shlex
from collections.abc import Callable, Sequence
from typing import Any

from mpi_dopbc.comm.transport.launchers import ONE_PROCESS_REMEDY
from mpi_dopbc.comm.transport.versions import MismatchedWorld
from mpi_dopbc.comm.transport.world import World
from mpi_dopbc.errors import InputError
from mpi_dopbc.settings import LAUNCH_OPTIONS, OPTIONS, read_options

log = logging.getLogger(__name__)

Parse = Callable[[list[str]], argparse.Namespace]

# These change no result, and may differ by host or by moment, as `--out runs/$(date +%s)` does.
_HARMLESS = {*LAUNCH_OPTIONS, "json", "quiet"} - {"resume"}


def check_agreement(world: World, words: list[str], parse: Parse) -> None:
    """Raise an InputError on every rank if following rank 0 would ignore what another was given."""
    if not isinstance(world, MismatchedWorld):  # which the command itself reports
        by_rank = list(world.collect([tuple(words)]))
        world.on_root(lambda: compare_words(by_rank, parse))


def compare_words(by_rank: Sequence[tuple[str, ...]], parse: Parse) -> None:
    """Refuse the first rank that asks for other work than rank 0, and warn of another `--out`."""
    root, *others = dict.fromkeys(by_rank)
    warning = None
    for words in others:
        ignored = _ignored(list(root), list(words), parse)
        if ignored - _HARMLESS:
            raise InputError(
                f"the ranks were given different arguments: rank 0 has `{shlex.join(root)}`, but "
                f"rank {by_rank.index(words)} has `{shlex.join(words)}`. Together they do one "
                f"command. {ONE_PROCESS_REMEDY}"
            )
        if "out" in ignored:
            warning = "the ranks do one command together, so only rank 0's --out is written"
    if warning:
        log.warning("%s. %s", warning, ONE_PROCESS_REMEDY)


def _ignored(root_words: list[str], words: list[str], parse: Parse) -> set[str]:
    """Return the arguments to which `words` gives another value than it has on rank 0."""
    try:
        root, own = vars(parse(root_words)), vars(parse(words))
    except (InputError, SystemExit):  # a usage error, or --help
        return {"execute"}
    if own["execute"] is not root["execute"]:
        return {"execute"}
    unset = own["unset"]
    uses_defaults = not (root.get("config") or root.get("resume"))
    ignored = set()
    for name in own.keys() & unset:
        counts = root[name]
        if counts is None and name in OPTIONS and uses_defaults:
            counts = OPTIONS[name].default
        if own[name] != unset[name] and _read(name, own[name]) != _read(name, counts):
            ignored.add(name)
    return ignored


def _read(name: str, value: Any) -> Any:
    """Return an option's value as a run reads it, so that 0.1 equals 1e-1, or else as it is."""
    with contextlib.suppress(InputError):
        return read_options({name: value}).get(name)
    return value
