"""Load a user's own problem or algorithm class, and send it to ranks that cannot see its source.

A class is named `file.py:Name` or `module:Name`. Only rank 0 reads the file. The modules that the
file imports from its own folder are called its *helpers*.
"""

from __future__ import annotations

import ast
import contextlib
import functools
import importlib
import importlib.util
import inspect
import io
import sys
import sysconfig
import zlib
from collections.abc import Callable, Collection, Iterable, Iterator
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from types import ModuleType
from typing import Any, Generic, Self, TypeVar

from mpi_dopbc.errors import InputError, explain, unknown

_INSTALLED = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))

T = TypeVar("T")

_CACHED = type(functools.cache(abs))


def names_a_class(spec: str) -> bool:
    """Whether the value of an option means a user's class rather than a built-in name."""
    return ":" in spec or spec.endswith(".py")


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


def spec_of(kind: type) -> str | None:
    """Return the name by which a command line finds this class; None if in a script or notebook."""
    module = sys.modules.get(kind.__module__)
    file = getattr(module, "__file__", None)
    is_there = getattr(module, kind.__name__, None) is kind
    if kind.__module__ == "__main__" or not is_there or not file:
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


def defaults_of(maker: Callable[..., Any]) -> dict[str, Any]:
    """Return the default of each of a class's or a function's arguments that has one."""
    arguments = inspect.signature(maker).parameters.values()
    return {one.name: one.default for one in arguments if one.default is not one.empty}


def check_keys(what: str, given: Iterable[str], keys: Collection[str] | None) -> None:
    """Refuse a key of `--param` or `--set` that is not among the `keys`. None allows any."""
    for key in given:
        if keys is not None and key not in keys:
            raise unknown(what, key, keys)


def helpers_of(file: Path) -> list[Path]:
    """Return the helpers that a file's `import` statements name, and theirs. Nothing is run."""
    if str(file).startswith(_INSTALLED):
        return []
    above = next(folder for folder in file.parents if not (folder / "__init__.py").is_file())
    found = [file]
    for importer in found:  # the list grows as helpers are found
        found += sorted(set(_imported(importer, {file.parent, above})) - set(found))
    return found[1:]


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


@contextlib.contextmanager
def importing_from(folder: Path) -> Iterator[None]:
    """Look in the folder first, as Python does for a script.

    Two users' files may each have their own `util.py`. So while the block runs, the modules from
    elsewhere whose name is also in the folder are set aside. Installed libraries stay.
    """
    _add_to_path(folder)
    names = {name for name in list(sys.modules) if "." not in name and _is_shadowed(name, folder)}
    aside = _take_out(names)
    sys.path.insert(0, str(folder))
    try:
        yield
    finally:
        with contextlib.suppress(ValueError):  # the user's code may have changed the path
            sys.path.remove(str(folder))
        _take_out(names)
        sys.modules.update(aside)


def _add_to_path(folder: Path) -> None:
    """Let modules be found in the folder, if they are found nowhere else."""
    if str(folder) not in sys.path:
        sys.path.append(str(folder))


def _execute(path: Path) -> ModuleType:
    """Run the file as a module. A checksum of its path keeps files of the same name apart."""
    module = ModuleType(f"_mpi_dopbc_user_{path.stem}_{zlib.crc32(bytes(path)):08x}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    with importing_from(path.parent):
        exec(compile(path.read_bytes(), path, "exec", dont_inherit=True), vars(module))
    return module


def _import(name: str) -> ModuleType:
    _add_to_path(Path.cwd())
    return importlib.import_module(name)


def _module_spec(name: str, parent: ModuleSpec | None) -> ModuleSpec | None:
    if name in sys.modules:
        return getattr(sys.modules[name], "__spec__", None)
    if parent is None:
        return importlib.util.find_spec(name) if name else None
    # Asked for a dotted name, `find_spec` would import the packages above it.
    folders = list(parent.submodule_search_locations or ())
    return PathFinder.find_spec(name.rpartition(".")[2], folders)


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


def _is_shadowed(module: str, folder: Path) -> bool:
    file = _file_of(module)
    if not file or file.startswith(_INSTALLED) or module in ("__main__", "mpi_dopbc"):
        return False
    other = PathFinder.find_spec(module, [str(folder)])
    return bool(other and other.origin and Path(other.origin).resolve() != Path(file).resolve())


def _take_out(packages: set[str]) -> dict[str, Any]:
    """Remove these modules and all below them from those that are loaded, and return them."""
    names = [name for name in list(sys.modules) if name.partition(".")[0] in packages]
    return {name: sys.modules.pop(name) for name in names}


class Portable(Generic[T]):
    """A value with a user's code in it, which can be sent to ranks that cannot see that code.

    This process keeps `value` itself, since unpickling here would rebind the methods of the
    caller's own class.

    Args:
        value: What is to be sent.
        kind: The user's class. The other ranks look for its helper modules in its folder.
    """

    def __init__(self, value: T, kind: type) -> None:
        self.value, self._kind = value, kind
        self._state: tuple[bytes, Path | None] | None = None

    def pack(self) -> Self:
        """Pickle the value as it is now, unless that is done, so that any failure shows here."""
        self._state = self._state or (_pickled(self.value), folder_of(self._kind))
        return self

    def __getstate__(self) -> tuple[bytes, Path | None] | None:
        return self.pack()._state

    def __setstate__(self, state: tuple[bytes, Path | None]) -> None:
        import cloudpickle

        pickled, folder = self._state = state
        with importing_from(folder) if folder else contextlib.nullcontext():
            self.value = cloudpickle.loads(pickled)


def _pickled(value: Any) -> bytes:
    import cloudpickle

    class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
        def reducer_override(self, item: Any) -> Any:
            # Left to itself, `functools.cache` is pickled as a name in the user's file.
            if type(item) is _CACHED and is_users(item):
                return _cached, (item.__wrapped__, item.cache_parameters())
            return super().reducer_override(item)

    Pickler(stream := io.BytesIO()).dump(value)
    return stream.getvalue()


def _cached(function: Callable[..., Any], parameters: dict[str, Any]) -> Callable[..., Any]:
    return functools.lru_cache(**parameters)(function)
