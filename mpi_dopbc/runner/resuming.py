"""Set a run up again from its folder, and refuse if it is no longer the same run."""

from __future__ import annotations

import dataclasses
import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mpi_dopbc.algorithms.base import Tuning
from mpi_dopbc.errors import InputError
from mpi_dopbc.files.atomic import plain
from mpi_dopbc.files.user_classes import locate
from mpi_dopbc.key_values import to_save
from mpi_dopbc.results.folder import RunFolder
from mpi_dopbc.runner import fingerprint
from mpi_dopbc.runner.job import Job
from mpi_dopbc.runner.provenance import CHOSEN, NOT_INHERITED, digest, method_digests
from mpi_dopbc.runner.setup import Setup, set_up
from mpi_dopbc.settings import CODE_OPTIONS, LAUNCH_OPTIONS, Settings, flag

log = logging.getLogger(__name__)

_TUNING = ("rule", "exponent", "horizon", "primal_scale", "dual_scale", "dual_max")
_SHAPE = {
    **dict.fromkeys(("settings", "inputs", "fingerprint", "versions"), dict),
    "chosen": dict.fromkeys(CHOSEN, int) | {"tuning": dict.fromkeys(_TUNING, object)},
    "objects": [str],
}


def read_saved(folder: RunFolder, options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the folder's `settings.json`, unless this launch's options contradict it."""
    saved = folder.read(folder.settings, _SHAPE)
    settings = plain(dataclasses.asdict(Settings())) | saved["settings"]  # with any newer options
    for name, value in to_save(options).items():
        free = name in LAUNCH_OPTIONS or name in saved["inputs"]
        if not free and plain(value) != settings[name]:
            raise InputError(
                f"--resume keeps the run's own settings, in which {flag(name)} is "
                f"{settings[name]}; leave it out"
            )
    return saved


def set_up_again(saved: Mapping[str, Any], job: Job, ranks: int) -> Setup:
    """Return the set-up of the saved run, with this launch's options and its files' new places."""
    if missing := [name for name in saved["objects"] if name not in job.objects]:
        raise InputError(
            f"this run was given its {' and '.join(missing)} from Python; "
            "resume it with mpi_dopbc.run(..., resume=DIR) and the same arguments"
        )
    settings = Settings.read(saved["settings"] | NOT_INHERITED | job.options)
    places = {option: _place(option, saved["settings"], settings) for option in saved["inputs"]}
    check_files({str(path): saved["inputs"][name] for name, path in places.items() if path})
    code = {option: path for option in CODE_OPTIONS if (path := places.get(option))}
    for option, path in code.items():
        helpers = saved.get("helpers", {}).get(option, {})  # the first release kept none
        check_files({str(path.parent / name): expected for name, expected in helpers.items()})
    for option, path in code.items():
        if option not in job.objects:
            log.info("the run's %s is the code in %s, which now runs", option, path)
    setup = set_up(settings, job, ranks)
    _check_same(saved, setup)

    # What `auto` chose when the run began is kept, whatever this version would choose.
    chosen = saved["chosen"]
    tuning = Tuning(**chosen["tuning"] | {"dual_max": float(chosen["tuning"]["dual_max"])})
    plan = dataclasses.replace(setup.plan, tuning=tuning, **{name: chosen[name] for name in CHOSEN})
    return dataclasses.replace(setup, plan=plan, warnings=setup.warnings + _edited(saved, job))


def check_files(digests: Mapping[str, str]) -> None:
    """Refuse changed files before they are parsed or run, so that the message names the cause."""
    for place, expected in digests.items():
        if Path(place).exists() and digest(Path(place)) != expected:
            raise InputError(
                f"{place} has changed since the run began, so the run cannot go on; "
                "put the old file back"
            )


def _edited(saved: Mapping[str, Any], job: Job) -> list[str]:
    """Warn of a changed class or function from Python.

    It is no refusal, since the digest also changes with Python's version or a class's own counter.
    """
    return [
        f"the `{name}` from Python differs from that with which the run began; if its code was "
        "edited, these results are those of neither version"
        for name, now in method_digests(job.objects).items()
        if saved.get("method_objects", {}).get(name, now) != now
    ]


def _place(option: str, saved: Mapping[str, Any], settings: Settings) -> Path | None:
    """Return where an option's file is now. A module is looked for, but not imported."""
    value = getattr(settings, option)
    if option not in CODE_OPTIONS:
        return Path(value)
    if value.rpartition(":")[2] != (name := saved[option].rpartition(":")[2]):
        raise InputError(f"--resume keeps the run's own {flag(option)}, {name}; leave it out")
    return locate(value)


def _check_same(saved: Mapping[str, Any], setup: Setup) -> None:
    """Refuse the changes that show only once the problem is built, as in objects from Python."""
    changed = fingerprint.differences(saved["fingerprint"], fingerprint.take(setup))
    changed += [
        str(path)
        for option, path in setup.inputs.items()
        if option in CODE_OPTIONS and digest(path) != saved["inputs"].get(option, digest(path))
    ]
    if changed:
        unseeded = "feedback" in changed and setup.instance.stream.sequential
        hint = "A problem must draw its random numbers from `rng`. " if unseeded else ""
        versions = ", ".join(f"{name} {version}" for name, version in saved["versions"].items())
        raise InputError(
            f"the run cannot go on, since its {', '.join(changed)} changed after it began. "
            f"{hint}It began under {versions}"
        )
