"""Go on with a comparison that has a folder already, and let it gain seeds, values and methods.

An earlier run is kept for the cell that has exactly its options, objects and files. Every earlier
run must have such a cell, or else the request is for a different comparison, and is refused.
"""

from __future__ import annotations

import dataclasses
import functools
import json
import logging
import re
import sys
from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import Any

from mpi_dopbc.algorithms.catalogue import find_method
from mpi_dopbc.errors import InputError
from mpi_dopbc.files.user_classes import locate, names_a_class
from mpi_dopbc.files.writing import plain
from mpi_dopbc.problems.catalogue import problem_defaults
from mpi_dopbc.progress import Progress
from mpi_dopbc.runner import provenance
from mpi_dopbc.settings import CODE_OPTIONS, OPTIONS, Settings, flag
from mpi_dopbc.studies.comparison.design import (
    Cell,
    Design,
    as_asked,
    describe,
    digests_of,
    folder_name,
    run_options,
)
from mpi_dopbc.studies.comparison.options import GridOptions, Objects, from_saved
from mpi_dopbc.validators import as_typed, can_be_saved
from mpi_dopbc.wording import counted

log = logging.getLogger(__name__)

Digests = Mapping[str, Mapping[str, str]]  # of the objects from Python, by option and name


def continued(before: Design, options: GridOptions, resumed: bool, ranks: int) -> dict[str, Any]:
    """Return the `grid.json` to go on with. No user's file is run before it is found unchanged.

    Args:
        before: The comparison in the folder, with this launch's objects and launch options.
        options: What is asked for now.
        resumed: Whether `--resume` named the folder. Options that are not given then stay as they
            were. With `--out`, the options are the whole comparison.
        ranks: The number of this launch's ranks.
    """
    saved = dict(before.saved)
    then, now, doubts = _checked_objects(before)
    _check_files(before)
    for doubt in doubts:
        log.warning("%s", doubt)
    is_repeated = _text(as_asked(options)) == _text(saved["asked"]) or (resumed and not options)
    if is_repeated and then == now:
        return saved

    _refuse_new_lookalikes(then, now)
    options = from_saved(saved) | options if resumed else options
    grown = saved | plain(describe(options, before.objects, ranks, saved["default_agents"]))
    after = dataclasses.replace(before, saved=grown)
    earlier = _match(before, then, after, now)
    numbers = iter(range(len(before.cells) + 1, len(after.cells) + 1))
    grown["folders"] = [
        before.folder(earlier[index]).path.name
        if index in earlier
        else folder_name(cell, next(numbers))
        for index, cell in enumerate(after.cells)
    ]
    if len(after.cells) > len(earlier):
        doubts += _other_ranks(before, ranks)
    grown["warnings"] = list(dict.fromkeys([*saved.get("warnings", []), *doubts]))
    if added := len(after.cells) - len(earlier):
        _check_earlier_runs(after, sorted(earlier), ranks)
        log.info("the comparison had %s, and gains %d", counted(len(earlier), "run"), added)
    return grown


def _other_ranks(before: Design, ranks: int) -> list[str]:
    """Warn if the new runs will be timed on another number of ranks than the earlier ones."""
    folders = (before.folder(index) for index in range(len(before.cells)))
    earlier = next((one.read(one.summary)["ranks"] for one in folders if one.finished), ranks)
    if earlier == ranks:
        return []
    warning = f"runs on {earlier} and on {ranks} ranks share this comparison, so its times mix them"
    log.warning("%s", warning)
    return [warning]


def _checked_objects(before: Design) -> tuple[Digests, Digests, list[str]]:
    """Return the objects' digests then and now, and a warning for each that may have changed.

    One that is missing or has surely changed is refused. Under the same version of Python the
    digests of bytecode decide that, and under another the wide ones, if the comparison has them.
    """
    saved, objects = before.saved, before.objects
    if missing := [option for option in saved.get("objects", {}) if option not in objects]:
        raise InputError(
            f"this comparison was given its {' and '.join(missing)} from Python; "
            "resume it with mpi_dopbc.compare(..., resume=DIR) and the same arguments"
        )
    narrow = _named(saved.get("objects", {})), _named(digests_of(objects))
    wide = narrow
    if "wide_digests" in saved:
        wide = _named(saved["wide_digests"]), _named(digests_of(objects, wide=True))
    same_python = saved.get("python") == sys.implementation.cache_tag
    if changed := _absent(*(narrow if same_python else wide)):
        raise InputError(
            f"the {changed[0]} has changed since the comparison in {before.runs.parent} began, or "
            f"is left out{'' if same_python else ', or seems so under another version of Python'}; "
            "choose another `out`"
        )
    doubts = [
        f"the text of the {one}, or data that it holds or takes from outside, has changed since "
        "the comparison began; if that alters its results, the earlier runs are out of date"
        for one in _absent(*wide)
    ]
    return *(narrow if doubts else wide), doubts


def _named(digests: Digests) -> Digests:
    """Add each object's name, less any number. It alone tells `np.sin` from `np.cos`."""
    return {
        option: {name: re.sub(r" \d+$", "", name) + digest for name, digest in named.items()}
        for option, named in digests.items()
    }


def _absent(then: Digests, now: Digests) -> list[str]:
    return [
        f"{option} {name}"
        for option, digests in then.items()
        for name, digest in digests.items()
        if digest not in now[option].values()
    ]


def _refuse_new_lookalikes(then: Digests, now: Digests) -> None:
    """Objects with one digest are known by their order alone, so their number cannot change."""
    for option, digests in then.items():
        for name, digest in digests.items():
            if [*digests.values()].count(digest) != [*now[option].values()].count(digest):
                raise InputError(
                    f"the {option} {name} cannot be told from another of that name, so its earlier "
                    "runs cannot be found; choose another `out`"
                )


def _check_files(before: Design) -> None:
    files = before.saved["files"]
    provenance.check_files(files)
    for option in CODE_OPTIONS:  # from another folder, a module's name may find another file
        for spec in dict.fromkeys(cell.get(option, "") for cell in before.cells):
            path = locate(spec) if names_a_class(spec) else None
            if path and path.exists() and provenance.digest(path) not in files.values():
                raise InputError(
                    f"{spec} is now the code in {path}, which is not what the comparison began with"
                )


def _match(before: Design, then: Digests, after: Design, now: Digests) -> dict[int, int]:
    """Return, by the index of a new cell, that of the earlier cell whose run it is.

    A label does not change a run, so a method may be renamed. It only decides between equal cells.
    """
    implied = functools.cache(functools.partial(_implied, after.objects))
    candidates = [_identity(cell, now, implied) for cell in after.cells]
    free = defaultdict(list)
    for index, identity in enumerate(candidates):
        free[_text(identity)].append(index)
    earlier = {}
    for index, cell in enumerate(before.cells):
        identity = _identity(cell, then, implied)
        if not (equal := free[_text(identity)]):
            raise InputError(
                f"{before.runs.parent} holds a different comparison, which "
                f"{_difference(cell, identity, candidates)}. A comparison can gain seeds, values "
                "and methods, but must keep those it has. List them too, go on with it by "
                "--resume alone, or choose another --out"
            )
        chosen = min(equal, key=lambda one: after.cells[one].get("label") != cell.get("label"))
        equal.remove(chosen)
        earlier[chosen] = index
    return earlier


def _identity(cell: Cell, digests: Digests, implied: Callable[[str, str], Cell]) -> dict[str, str]:
    """Return what decides a cell's run: its options that are not the defaults, each as text.

    An object stands there by its digest, since its name may gain a number beside a new namesake.
    """
    identity, defaults = {}, implied(cell["algorithm"], cell.get("problem", Settings.problem))
    for name, value in run_options(cell).items():
        if isinstance(value, str) and value in digests.get(name, {}):
            identity[name] = digests[name][value]
        elif (
            name in defaults
            and can_be_saved(defaults[name])
            and _text(value) == _text(defaults[name])
        ):
            continue
        elif name not in OPTIONS or value != OPTIONS[name].default:
            identity[name] = _text(value)
    return identity


def _implied(objects: Objects, algorithm: str, problem: str) -> Cell:
    """Return the values that this method and this problem give to options that are left out."""
    try:
        method = find_method(objects.get("algorithm", {}).get(algorithm, algorithm))
        of_problem = problem_defaults(objects.get("problem", {}).get(problem, problem))
    except InputError:  # an object that has gained a number, and so goes by another name now
        return {}
    values = {"exchanges": method.exchanges or 1, "step": next(iter(method.step_rules), None)}
    values |= {f"set.{key}": value for key, value in method.defaults.items()}
    return values | {f"param.{key}": value for key, value in of_problem.items()}


def _text(value: Any) -> str:
    """Return JSON, which unlike `==` tells 1 from 1.0 and from true, as a user's code may."""
    return json.dumps(value, sort_keys=True)


def _difference(cell: Cell, identity: Mapping[str, str], others: list[dict[str, str]]) -> str:
    """Say what an earlier cell has that the nearest of the new ones lacks."""

    def differing(other: Mapping[str, str]) -> list[str]:
        return [name for name in {**identity, **other} if identity.get(name) != other.get(name)]

    def spelled(name: str) -> str:
        option, dot, key = name.partition(".")
        value = cell.get(name, None if dot else getattr(Settings, name))
        if name not in cell if dot else value is None or value is False:
            return f"no {flag(option)} {key}".strip()
        if dot:
            return f"{flag(option)} {key}={as_typed(value)}"
        return flag(name) if value is True else f"{flag(name)} {value}"

    of_its_method = [one for one in others if one.get("algorithm") == identity.get("algorithm")]
    names = min(map(differing, of_its_method or others), key=len)
    method = f" of {cell['label']!r}" if "label" in cell else ""
    if not names:
        return f"has a run{method} twice, under two names"
    return f"has runs{method} with {' and '.join(map(spelled, names))}"


def _check_earlier_runs(design: Design, indices: list[int], ranks: int) -> None:
    """Refuse to add runs unless they will meet the earlier runs' problems and be measured alike.

    One earlier run of each group is set up again, as for resuming it. That shows a change that no
    digest does, such as one in a file that a problem opens itself, or in NumPy's random numbers.
    """
    had_regret = design.saved["launch"].get("hindsight", True)
    if design.launch.get("hindsight", had_regret) != had_regret:
        raise InputError(
            f"the comparison in {design.runs.parent} began with --{'no-' * (not had_regret)}"
            "hindsight, and its new runs must be measured alike; or choose another --out"
        )
    groups: dict[str, int] = {}
    for index in indices:
        if design.folder(index).settings.exists():
            groups.setdefault(_text(design.cells[index] | {"seed": 0, "rounds": 0}), index)
    progress = Progress("checking the earlier runs: set-up")
    for done, index in enumerate(groups.values()):
        progress.update(done)
        folder = design.folder(index)
        try:
            saved = provenance.read_saved(folder, {})
            setup = provenance.set_up_again(saved, design.job(index), ranks)
            if faults := provenance.corrected_since(saved, setup):
                raise InputError(faults[0])
        except InputError as error:
            raise InputError(f"no runs can be added to {folder.path}: {error}") from None
