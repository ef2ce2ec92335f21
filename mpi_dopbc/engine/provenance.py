"""`settings.json`: what repeats a run, and the checks that a resumed run is still the same one."""

from __future__ import annotations

import dataclasses
import hashlib
import importlib.metadata
import platform
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mpi_dopbc.algorithms.base import Tuning
from mpi_dopbc.engine import fingerprint
from mpi_dopbc.engine.setup import Setup
from mpi_dopbc.errors import InputError
from mpi_dopbc.files.atomic import plain
from mpi_dopbc.key_values import to_save
from mpi_dopbc.results.folder import FORMAT, RunFolder
from mpi_dopbc.settings import LASTING_OPTIONS, LAUNCH_OPTIONS, Settings, flag
from mpi_dopbc.transport.world import World
from mpi_dopbc.version import __version__

_PACKAGES = ("numpy", "scipy", "networkx", "cvxpy", "clarabel", "topohub", "mpi4py")
_CHOSEN = ("window", "sample_every")
_NOT_INHERITED = dict.fromkeys(name for name in LAUNCH_OPTIONS if name not in LASTING_OPTIONS)
_SHAPE = {
    **dict.fromkeys(("settings", "inputs", "fingerprint", "versions"), dict),
    "chosen": dict.fromkeys(_CHOSEN, int)
    | {"tuning": {field.name: object for field in dataclasses.fields(Tuning)}},
    "objects": [str],
}


def launcher_words(ranks: int) -> str:
    return f"{f'mpirun -n {ranks} ' if ranks > 1 else ''}python -m mpi_dopbc"


def describe_run(setup: Setup, world: World, objects: Mapping[str, Any]) -> dict[str, Any]:
    settings = setup.plan.settings
    versions = {"mpi_dopbc": __version__, "python": platform.python_version(), "mpi": world.library}
    ranks = min(world.size, len(setup.plan.model.sets))
    return {
        "format": FORMAT,
        "command": None if objects else f"{launcher_words(ranks)} {settings.flags()}",
        "settings": to_save(dataclasses.asdict(settings)) | _NOT_INHERITED,
        "chosen": {"tuning": dataclasses.asdict(setup.plan.tuning)}
        | {name: getattr(setup.plan, name) for name in _CHOSEN},
        "objects": sorted(objects),
        "inputs": {option: digest(path) for option, path in setup.inputs.items()},
        "fingerprint": fingerprint.take(setup),
        "versions": versions | {name: _version(name) for name in _PACKAGES},
    }


def read_saved(folder: RunFolder, options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the folder's `settings.json`, unless this launch's options contradict it."""
    saved = folder.read(folder.settings, _SHAPE)
    for name, value in to_save(options).items():
        free = name in LAUNCH_OPTIONS or name in saved["inputs"]
        if not free and plain(value) != saved["settings"].get(name):
            raise InputError(
                f"--resume keeps the run's own settings, in which {flag(name)} is "
                f"{saved['settings'].get(name)}; leave it out"
            )
    return saved


def inherit(
    saved: Mapping[str, Any], options: Mapping[str, Any], objects: Mapping[str, Any]
) -> Settings:
    """Return the run's own settings, with this launch's options and the new places of its files."""
    if missing := [name for name in saved["objects"] if name not in objects]:
        raise InputError(
            f"this run was given its {' and '.join(missing)} from Python; "
            "resume it with mpi_dopbc.run(..., resume=DIR) and the same arguments"
        )
    return Settings.read(saved["settings"] | _NOT_INHERITED | dict(options))


def files_of(saved: Mapping[str, Any], settings: Settings) -> dict[str, str]:
    """Return the saved digests by the place where each file is now."""
    places = {option: getattr(settings, option) for option in saved["inputs"]}
    if "problem" in places:
        places["problem"] = places["problem"].rpartition(":")[0]
    return {place: saved["inputs"][option] for option, place in places.items()}


def check_files(digests: Mapping[str, str]) -> None:
    """Refuse changed files before they are parsed, so that the message names the real cause."""
    for place, expected in digests.items():
        if Path(place).is_file() and digest(Path(place)) != expected:
            raise InputError(
                f"{place} has changed since the run began, so the run cannot go on; "
                "put the old file back"
            )


def check_same(saved: Mapping[str, Any], setup: Setup) -> None:
    """Refuse the changes that show only once the problem is built: in objects, or in modules."""
    changed = fingerprint.differences(saved["fingerprint"], fingerprint.take(setup))
    if (source := setup.inputs.get("problem")) and digest(source) != saved["inputs"].get("problem"):
        changed.append(str(source))
    if changed:
        unseeded = "feedback" in changed and setup.instance.stream.sequential
        hint = "A problem must draw its random numbers from `rng`. " if unseeded else ""
        versions = ", ".join(f"{name} {version}" for name, version in saved["versions"].items())
        raise InputError(
            f"the run cannot go on, since its {', '.join(changed)} changed after it began. "
            f"{hint}It began under {versions}"
        )


def with_saved_choices(saved: Mapping[str, Any], setup: Setup) -> Setup:
    """Keep what `auto` chose when the run began, whatever this version would choose."""
    chosen = saved["chosen"]
    tuning = Tuning(**chosen["tuning"] | {"dual_max": float(chosen["tuning"]["dual_max"])})
    plan = dataclasses.replace(
        setup.plan, tuning=tuning, **{name: chosen[name] for name in _CHOSEN}
    )
    return dataclasses.replace(setup, plan=plan)


def digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _version(package: str) -> str | None:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return None
