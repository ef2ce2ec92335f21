"""Find a user's own class, a problem or an algorithm, and send it to the other ranks.

A class is named `file.py:Name` or `module:Name`. Only rank 0 reads the file.
"""

from __future__ import annotations

import importlib
import importlib.util
import inspect
import sys
import zlib
from collections.abc import Iterable, Mapping
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from types import ModuleType
from typing import Any, Generic, TypeVar

from mpi_dopbc.errors import InputError, explain, unknown

T = TypeVar("T")


def names_a_class(spec: str) -> bool:
    """Whether the value of an option means a user's class rather than a built-in name."""
    return ":" in spec or spec.endswith(".py")


def locate(spec: str) -> Path | None:
    """Return the file that `find_class` would run, without running it or any package above it."""
    where = spec.rpartition(":")[0]
    if where.endswith(".py"):
        return Path(where).resolve()
    _add_to_path(Path.cwd())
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
    _add_to_path(path.parent if is_file else Path.cwd())
    try:
        module = _execute(path) if is_file else importlib.import_module(where)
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


def check_keys(
    option: str, given: Mapping[str, Any], accepted: Iterable[inspect.Parameter]
) -> None:
    """Refuse a key of `--param` or `--set` that none of the `accepted` arguments takes."""
    arguments = list(accepted)
    if any(item.kind is item.VAR_KEYWORD for item in arguments):
        return
    names = [item.name for item in arguments]
    for key in given:
        if key not in names:
            raise unknown(option, key, names)


class Portable(Generic[T]):
    """A user's class or object, in a form that can go to ranks which cannot see its source.

    It is pickled as it is now. This process keeps `value` itself, since unpickling here would
    rebind the methods of the caller's own class.

    Args:
        value: What is to be sent.
        folder: Where the modules lie that the user's file imports.
    """

    def __init__(self, value: T, folder: Path | None) -> None:
        import cloudpickle

        self.value = value
        self._state = cloudpickle.dumps(value), folder

    def __getstate__(self) -> tuple[bytes, Path | None]:
        return self._state

    def __setstate__(self, state: tuple[bytes, Path | None]) -> None:
        import cloudpickle

        pickled, folder = self._state = state
        if folder is not None:
            _add_to_path(folder)
        self.value = cloudpickle.loads(pickled)


def _add_to_path(folder: Path) -> None:
    if str(folder) not in sys.path:
        sys.path.append(str(folder))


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
    exec(compile(path.read_bytes(), path, "exec", dont_inherit=True), vars(module))
    return module
