"""`settings.json`: what repeats a run, and what shows whether a resumed run is still the same."""

from __future__ import annotations

import dataclasses
import hashlib
import importlib.metadata
import os
import platform
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mpi_dopbc.comm.transport.launchers import launcher_words
from mpi_dopbc.comm.transport.world import World
from mpi_dopbc.files.digests import digest_of
from mpi_dopbc.files.imports import helpers_of
from mpi_dopbc.key_values import to_save
from mpi_dopbc.results.folder import FORMAT
from mpi_dopbc.runner import fingerprint
from mpi_dopbc.runner.setup import Setup
from mpi_dopbc.settings import CODE_OPTIONS, LASTING_OPTIONS, LAUNCH_OPTIONS
from mpi_dopbc.version import __version__

CHOSEN = ("window", "sample_every")  # the parts of a plan that `auto` may choose
NOT_INHERITED = dict.fromkeys(name for name in LAUNCH_OPTIONS if name not in LASTING_OPTIONS)
_PACKAGES = ("numpy", "scipy", "networkx", "cvxpy", "clarabel", "topohub", "mpi4py")


def describe_run(setup: Setup, world: World, objects: Mapping[str, Any]) -> dict[str, Any]:
    """`objects` are what Python gave, by option."""
    settings = setup.plan.settings
    versions = {"mpi_dopbc": __version__, "python": platform.python_version(), "mpi": world.library}
    ranks = min(world.size, len(setup.plan.model.sets))
    nameless = sorted(set(objects) - setup.inputs.keys())  # a class in a file can be named
    return {
        "format": FORMAT,
        "command": None if nameless else f"{launcher_words(ranks)} {settings.flags()}",
        "settings": to_save(dataclasses.asdict(settings)) | NOT_INHERITED,
        "chosen": {"tuning": dataclasses.asdict(setup.plan.tuning)}
        | {name: getattr(setup.plan, name) for name in CHOSEN},
        "objects": nameless,
        "inputs": {option: digest(path) for option, path in setup.inputs.items()},
        "helpers": {
            option: {os.path.relpath(one, path.parent): digest(one) for one in helpers_of(path)}
            for option, path in setup.inputs.items()
            if option in CODE_OPTIONS
        },
        "method_objects": method_digests(objects),
        "fingerprint": fingerprint.take(setup),
        "versions": versions | {name: _version(name) for name in _PACKAGES},
    }


def method_digests(objects: Mapping[str, Any]) -> dict[str, str]:
    """Return digests of what Python gave for the algorithm, which no fingerprint would show."""
    return {name: digest_of(objects[name]) for name in ("algorithm", "set") if name in objects}


def digest(path: Path) -> str:
    """Return the SHA-256 of a file, or of the names and contents of a folder's visible files."""
    if path.is_dir():
        visible = sorted(item for item in path.iterdir() if not item.name.startswith("."))
        listing = [(item.name, digest(item)) for item in visible if item.is_file() or item.is_dir()]
        return hashlib.sha256(ascii(listing).encode()).hexdigest()
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _version(package: str) -> str | None:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return None
