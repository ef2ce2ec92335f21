"""The modules that a user's file imports from its own folder, which are called its helpers."""

from __future__ import annotations

import ast
import contextlib
import sys
import sysconfig
from collections.abc import Iterator
from importlib.machinery import PathFinder
from pathlib import Path
from typing import Any

_INSTALLED = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))


def is_users(code: Any) -> bool:
    """Whether a class or function is from neither this package nor an installed one."""
    name = getattr(code, "__module__", None) or ""
    if name == "builtins" or name.startswith("mpi_dopbc."):
        return False
    return not (_file_of(name) or "").startswith(_INSTALLED)


def folder_of(kind: type) -> Path | None:
    """Return the folder from which a user's class was imported, above any package it is in."""
    if not (is_users(kind) and (file := _file_of(kind.__module__))):
        return None
    package = getattr(sys.modules[kind.__module__], "__package__", None)
    return Path(file).resolve().parents[len(package.split(".")) if package else 0]


def add_to_path(folder: Path) -> None:
    """Let modules be found in the folder, if they are found nowhere else."""
    if str(folder) not in sys.path:
        sys.path.append(str(folder))


@contextlib.contextmanager
def importing_from(folder: Path) -> Iterator[None]:
    """Look in the folder first, as Python does for a script.

    Two users' files may each have their own `util.py`. So while the block runs, the modules from
    elsewhere that have a namesake in the folder are set aside. Installed libraries stay.
    """
    add_to_path(folder)
    names = {name for name in list(sys.modules) if "." not in name and _has_namesake(name, folder)}
    aside = _take_out(names)
    sys.path.insert(0, str(folder))
    try:
        yield
    finally:
        with contextlib.suppress(ValueError):  # the user's code may have changed the path
            sys.path.remove(str(folder))
        _take_out(names)
        sys.modules.update(aside)


def helpers_of(file: Path) -> list[Path]:
    """Return the helpers that a file's `import` statements name, and theirs. Nothing is run."""
    if str(file).startswith(_INSTALLED):
        return []
    above = next(folder for folder in file.parents if not (folder / "__init__.py").is_file())
    found = [file]
    for importer in found:  # which grows
        found += sorted(set(_imported(importer, {file.parent, above})) - set(found))
    return found[1:]


def _imported(file: Path, folders: set[Path]) -> Iterator[Path]:
    try:
        nodes = list(ast.walk(ast.parse(file.read_bytes())))
    except (OSError, SyntaxError, ValueError):  # running the file will say what is wrong
        return
    for node in nodes:
        if isinstance(node, ast.Import):
            names, bases = [alias.name for alias in node.names], folders
        elif isinstance(node, ast.ImportFrom):
            names = [f"{node.module or ''}.{alias.name}" for alias in node.names]
            bases = set(file.parents[node.level - 1 : node.level]) if node.level else folders
        else:
            continue
        for base in bases:
            for name in names:
                yield from _files_along(base, name)


def _files_along(folder: Path, dotted_name: str) -> Iterator[Path]:
    """Yield the files that importing this name from the folder would run."""
    if dotted_name.partition(".")[0] != "mpi_dopbc":
        for part in filter(None, dotted_name.split(".")):
            yield from filter(Path.is_file, (folder / f"{part}.py", folder / part / "__init__.py"))
            folder /= part


def _file_of(module: str) -> str | None:
    file = getattr(sys.modules.get(module), "__dict__", {}).get("__file__")  # loads no lazy module
    return file if isinstance(file, str) else None


def _has_namesake(module: str, folder: Path) -> bool:
    file = _file_of(module)
    if not file or file.startswith(_INSTALLED) or module in ("__main__", "mpi_dopbc"):
        return False
    other = PathFinder.find_spec(module, [str(folder)])
    return bool(other and other.origin and Path(other.origin).resolve() != Path(file).resolve())


def _take_out(packages: set[str]) -> dict[str, Any]:
    """Remove these modules and all below them from those that are loaded, and return them."""
    names = [name for name in list(sys.modules) if name.partition(".")[0] in packages]
    return {name: sys.modules.pop(name) for name in names}
