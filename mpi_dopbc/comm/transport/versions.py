"""The ranks compare their versions before any of them unpickles what another sent.

This is the one exchange that different releases must agree on: never change its form.
"""

from __future__ import annotations

import functools
import json
import platform
import socket
import time
from collections.abc import Sequence
from typing import Any, NoReturn

import numpy as np

from mpi_dopbc.comm.transport.world import World
from mpi_dopbc.errors import InputError, listing
from mpi_dopbc.version import __version__

Card = dict[str, Any]  # a rank's "host", and its "versions" by name
_CARD_BYTES = 512


class DividedWorld(World):
    """Ranks whose versions differ. They know each other's cards, and refuse to do anything."""

    def __init__(self, rank: int, cards: list[Card]) -> None:
        super().__init__()
        self.rank, self.size, self.cards = rank, len(cards), cards
        self.hosts = [card["host"] for card in cards]
        self.library = cards[0]["versions"]["MPI"]
        self.fault = (
            f"the ranks run different versions: {'; '.join(differences(cards))}. "
            "Start the same environment's python on every host"
        )

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise InputError(self.fault)

    channel = barrier = broadcast = gather = merge = on_root = collect = scatter = _refuse


def own_card(library: str) -> Card:
    import mpi4py

    versions = {
        "mpi_dopbc": __version__,
        "Python": platform.python_version(),
        "NumPy": np.__version__,
        "mpi4py": mpi4py.__version__,
        "MPI": library,
    }
    return {"host": socket.gethostname(), "versions": versions}


def swap_cards(comm: Any, card: Card) -> list[Card]:
    """Return every rank's card on every rank."""
    texts = np.zeros(comm.Get_size(), f"S{_CARD_BYTES}")
    mine = np.array([json.dumps(card)], texts.dtype)
    request = comm.Iallgather(mine.view(np.uint8), texts.view(np.uint8))
    while not request.Test():
        time.sleep(1e-4)  # spinning would starve the ranks that are still importing
    read = functools.cache(json.loads)  # the ranks of a host usually have the same card
    return list(map(read, texts.tolist()))


def differences(cards: Sequence[Card]) -> list[str]:
    """Return, for each package that has several versions, which ranks have which."""
    found: list[str] = []
    if all(card["versions"] == cards[0]["versions"] for card in cards):
        return found
    for name in cards[0]["versions"]:
        ranks: dict[str, list[int]] = {}
        for rank, card in enumerate(cards):
            ranks.setdefault(card["versions"].get(name), []).append(rank)
        if len(ranks) > 1:
            holders = (f"{version} on {listing('rank', ranks[version])}" for version in ranks)
            found.append(f"{name} is {' but '.join(holders)}")
    return found
