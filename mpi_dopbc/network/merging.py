"""What the links that a source lists between two nodes amount to, in each direction."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator

from mpi_dopbc.network.draft import Link

Values = dict[str, float]

_ADDED_UP = ("capacity", "bandwidth")


def merged_pairs(
    links: list[Link], agents: dict[str, int], changes: Counter[str]
) -> Iterator[tuple[int, int, Values | None, Values | None]]:
    """Yield each pair of linked agents i < j in order, with the values from i to j and back.

    A direction that no link takes has None. `changes` counts what was merged or dropped.
    """
    bundles = defaultdict(list)
    for link in links:
        i, j = sorted((agents[link.source], agents[link.target]))
        if i == j:
            changes["loop"] += 1
        else:
            bundles[i, j].append(link)
    for (i, j), bundle in sorted(bundles.items()):
        out = [link for link in bundle if agents[link.source] == i]
        back = [link for link in bundle if agents[link.source] == j]
        yield i, j, *_directions(bundle, out, back, changes)


def least(options: list[Values]) -> Values:
    """Return the least value that any of the options has under each key."""
    smallest: Values = {}
    for values in options:
        for key, value in values.items():
            smallest[key] = min(value, smallest.get(key, value))
    return smallest


def _directions(
    bundle: list[Link], out: list[Link], back: list[Link], changes: Counter[str]
) -> tuple[Values | None, Values | None]:
    if any(link.one_way for link in bundle):
        out, back = (
            out + [link for link in back if not link.one_way],
            back + [link for link in out if not link.one_way],
        )
        changes["mirrored" if out and back else "one-way"] += 1
    elif len(out) == len(back):
        changes["mirrored"] += 1
    else:
        out = back = bundle
    changes["parallel"] += max(len(out), len(back)) - 1
    changes["partial"] += len({"capacity" in link.values for link in out}) > 1
    return _merge(out), _merge(back)


def _merge(parallel: list[Link]) -> Values | None:
    if len(parallel) <= 1:
        return parallel[0].values if parallel else None
    merged = least([link.values for link in parallel])
    for key in merged.keys() & _ADDED_UP:
        merged[key] = sum(link.values.get(key, 0.0) for link in parallel)
    return merged
