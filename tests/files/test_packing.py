import pickle
from collections import Counter, OrderedDict, defaultdict, deque

import numpy as np
import pytest

from mpi_dopbc.files.packing import UnsavableError, pack, unpack

LEAVES = [
    None, True, 10**30, -0.0, float("inf"), 0.1, "café\n", b"\0\xff", 1 + 2j, slice(1, None),
    range(3), np.float32(0.1), np.int8(3), np.bool_(True), np.zeros(()), np.zeros((0, 2)),
    np.arange(6.0).reshape(2, 3).T, np.array(["a", "bc"]), frozenset([1]), {(1, 2)},
]  # fmt: skip


def nested(rng, depth):
    if not depth:
        return LEAVES[rng.integers(len(LEAVES))]
    items = [nested(rng, rng.integers(depth)) for _ in range(rng.integers(4))]
    pairs = list(zip([1, "1", (1, 2.5)], items, strict=False))
    forms = [items, tuple(items), deque(items, 5), dict(pairs), OrderedDict(pairs)]
    forms += [defaultdict(list, pairs), Counter("abb")]
    return forms[rng.integers(len(forms))]


@pytest.mark.parametrize("seed", range(10))
def test_values_come_back_as_they_were(seed):
    rng = np.random.default_rng(seed)
    entries = {str(number): nested(rng, 3) for number in range(8)} | {"leaves": LEAVES}
    assert repr(unpack(pack(entries))) == repr(entries)


def test_sharing_and_generators_come_back_too():
    table, log, rng = np.arange(12.0).reshape(3, 4), [], np.random.default_rng(1)
    entries = {"column": table[::-1, 1], "table": table, "a": log, "b": [log], "rng": rng, "f": abs}
    again = unpack(pack(entries, {"absolute": abs}), {"absolute": abs})
    again["column"][0] = -1
    assert again["table"][2].tolist() == [8, -1, 10, 11]
    assert again["a"] is again["b"][0]
    assert (again["rng"].random(), again["f"]) == (rng.random(), abs)


def test_what_cannot_be_packed_is_named():
    circle = []
    circle.append(circle)
    for value, words in [
        ({1: [pickle]}, "a module"),
        (np.array([None]), "of objects"),
        (circle, "itself"),
    ]:
        with pytest.raises(UnsavableError, match=words) as caught:
            pack({"fine": 1, "culprit": value})
        assert caught.value.key == "culprit"
