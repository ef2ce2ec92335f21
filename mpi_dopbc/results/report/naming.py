"""Short names for a comparison's groups, from the options in which they differ."""

from __future__ import annotations

import itertools
from collections.abc import Collection, Iterable, Mapping
from typing import Any

from mpi_dopbc.key_values import typed

Options = Mapping[str, Any]

_SYMBOLS = {"agents": "N", "step_exponent": "c", "step_scale": "s", "link_failure": "p"}
_SELF_EXPLAINING = ("algorithm", "problem", "topology", "data", "weights", "step", "compress")
_PATHS = ("algorithm", "problem", "topology", "data", "weights")


class Names:
    """Names that are as short as they can be while they keep these choices of options apart."""

    def __init__(self, choices: Iterable[Options]) -> None:
        choices = list(choices)
        self._options = {name for options in choices for name in options}
        self._short = {
            name: _shortened({str(one[name]) for one in choices if name in one}, name)
            for name in _PATHS
        }

    def label(self, options: Options, without: Collection[str] = ()) -> str:
        """Return the algorithm and then the other options, as in "relay N=4 loss=0.1"."""
        names = sorted(options, key=lambda name: name != "algorithm")
        shown = (name for name in names if name not in without and options[name] is not None)
        return " ".join(self._word(name, options[name]) for name in shown)

    def value(self, name: str, value: Any) -> str:
        if isinstance(value, bool):
            return "on" if value else "off"
        if isinstance(value, float) and float(f"{value:.4g}") != value:
            return f"{value:.6g}"
        if value is None or isinstance(value, str):
            return "none" if value is None else self._short.get(name, {}).get(value, value)
        return typed(value)

    def option(self, name: str) -> str:
        """Return an option's name. `param.k` is `k`, unless another option is called that too."""
        key = name.split(".", 1)[-1]
        namesakes = [other for other in self._options if other.split(".", 1)[-1] == key]
        return name if len(namesakes) > 1 else key

    def _word(self, name: str, value: Any) -> str:
        if name == "directed":
            return "directed" if value else "undirected"
        if name in _SELF_EXPLAINING:
            return self.value(name, value)
        return f"{_SYMBOLS.get(name) or self.option(name)}={self.value(name, value)}"


def _shortened(paths: set[str], option: str) -> dict[str, str]:
    """Return the last few parts of each path: as few as keep them all apart."""
    classes = {path: path.rpartition(":")[2] for path in paths}
    if option in ("algorithm", "problem") and len(set(classes.values())) == len(paths):
        return classes
    for parts in itertools.count(1):
        short = {path: "/".join(path.split("/")[-parts:]) for path in paths}
        if len(set(short.values())) == len(paths):
            break
    return short
