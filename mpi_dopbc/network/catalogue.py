"""The real networks that the `topohub` package carries: `zoo:NAME` and `sndlib:NAME`."""

from __future__ import annotations

from importlib import resources

import topohub

from mpi_dopbc.errors import InputError, unknown
from mpi_dopbc.network.draft import Draft
from mpi_dopbc.network.formats import node_link

COLLECTIONS = {"zoo": "topozoo", "sndlib": "sndlib"}  # our prefix -> topohub's folder


def names_in(collection: str) -> list[str]:
    files = (resources.files(topohub) / "data" / COLLECTIONS[collection]).iterdir()
    return sorted(file.name.removesuffix(".json") for file in files if file.name.endswith(".json"))


def fetch(collection: str, name: str) -> Draft:
    names = {known.lower(): known for known in names_in(collection)}
    if not (known := names.get(name.strip().lower())):
        error = unknown(f"{collection} topology", name, names.values())
        raise InputError(f"{error} (`topology --list` shows them all)")
    document = topohub.get(f"{COLLECTIONS[collection]}/{known}")
    draft = node_link.from_document(document, f"{collection}:{known}")
    if collection == "zoo":
        draft.notes.append("TopoHub's copy has no capacities, and no nodes that lack coordinates")
    return draft
