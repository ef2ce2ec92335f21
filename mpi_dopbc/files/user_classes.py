"""Find a user's own class, a problem or an algorithm, and the keys that it takes.

A class is named `file.py:Name` or `module:Name`. Only rank 0 reads the file.
"""

from __future__ import annotations

import importlib
import importlib.util
import inspect
import sys
import zlib
from collections.abc import Callable, Collection, Iterable
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from types import ModuleType
from typing import Any

from mpi_dopbc.errors import InputError, explain, unknown
from mpi_dopbc.files.imports import add_to_path, importing_from


def names_a_class(spec: str) -> bool:
    """Whether the value of an option means a user's class rather than a built-in name."""
    return ":" in spec or spec.endswith(".py")


def locate(spec: str) -> Path | None:
    """Return the file that `find_class` would run, without running it or any package above it."""
    where = spec.rpartition(":")[0]
    if where.endswith(".py"):
        return Path(where).resolve()
    add_to_path(Path.cwd())
    name, found = "", None
    for part in where.split("."):
        name = f"{name}.{part}" if name else part
        if (found := _module_spec(name, found)) is None:
            return None
    return Path(found.origin).resolve() if found and found.origin and found.has_location else None


def find_class(spec: str, option: str) -> tuple[Any, Path | None]:
    """Run the file or import the module, and return what has that name and the file it is in."""
    import cloudpickle

    where, _, name = spec.rpartition(":")
    if not where or not name:
        raise InputError(f"{option} {spec} needs the name of a class: file.py:Name")
    path, is_file = Path(where).resolve(), where.endswith(".py")
    if is_file and not path.is_file():
        raise InputError(f"{where}: no such file")
    try:
        module = _execute(path) if is_file else _import(where)
    except (Exception, SystemExit) as error:
        raise InputError(f"{where} does not load: {explain(error, str(path))}") from error
    if not hasattr(module, name):
        classes = [key for key, value in vars(module).items() if isinstance(value, type)]
        raise InputError(f"{where}: {unknown('class', name, classes)}")
    cloudpickle.register_pickle_by_value(module)  # the other ranks may not see the file
    file = getattr(module, "__file__", None)
    return getattr(module, name), Path(file) if file else None


def spec_of(kind: type) -> str | None:
    """Return the name by which a command line finds this class; None if in a script or notebook."""
    module = sys.modules.get(kind.__module__)
    file = getattr(module, "__file__", None)
    if (
        kind.__module__ == "__main__"
        or getattr(module, kind.__name__, None) is not kind
        or not file
    ):
        return None
    in_package = getattr(module, "__package__", None) and locate(f"{kind.__module__}:")
    return f"{kind.__module__ if in_package else Path(file).resolve()}:{kind.__name__}"


def keys_of(maker: Callable[..., Any], skip: int = 0) -> tuple[str, ...] | None:
    """Return the names of a class's or a function's arguments, or None if it takes any keyword.

    The first `skip` are left out, since the caller fills them in.
    """
    arguments = list(inspect.signature(maker).parameters.values())
    if any(argument.kind is argument.VAR_KEYWORD for argument in arguments):
        return None
    return tuple(argument.name for argument in arguments[skip:])


def check_keys(what: str, given: Iterable[str], keys: Collection[str] | None) -> None:
    """Refuse a key of `--param` or `--set` that is not among the `keys`. None allows any."""
    for key in given:
        if keys is not None and key not in keys:
            raise unknown(what, key, keys)


def _module_spec(name: str, parent: ModuleSpec | None) -> ModuleSpec | None:
    if name in sys.modules:
        return getattr(sys.modules[name], "__spec__", None)
    if parent is None:
        return importlib.util.find_spec(name) if name else None
    # Asked for a dotted name, `find_spec` would import the packages above it.
    folders = list(parent.submodule_search_locations or ())
    return PathFinder.find_spec(name.rpartition(".")[2], folders)


def _execute(path: Path) -> ModuleType:
    """Run the file as a module. A checksum of its path keeps files of the same name apart."""
    module = ModuleType(f"_mpi_dopbc_user_{path.stem}_{zlib.crc32(bytes(path)):08x}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    with importing_from(path.parent):
        exec(compile(path.read_bytes(), path, "exec", dont_inherit=True), vars(module))
    return module


def _import(name: str) -> ModuleType:
    add_to_path(Path.cwd())
    return importlib.import_module(name)
