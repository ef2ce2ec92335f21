import io
import random
import zipfile

import numpy as np
import pytest

from mpi_dopbc.errors import InputError
from mpi_dopbc.files.archive import read_arrays


@pytest.fixture
def path(tmp_path):
    return tmp_path / "problem.npz"


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_real_arrays_come_back_as_floats(path, save):
    arrays = {"Q": np.arange(6).reshape(2, 3).T, "c": np.ones(2, ">f4"), "b": np.array(1.5)}
    save(path, **arrays)
    read = read_arrays(path)
    assert {name: a.tolist() for name, a in read.items()} == {
        name: a.tolist() for name, a in arrays.items()
    }
    assert {a.dtype for a in read.values()} == {np.dtype(float)}


@pytest.mark.parametrize(
    ("array", "held"), [(np.array([{}]), "pickled"), (np.array([1j]), "complex"), (["a"], "str")]
)
def test_other_arrays_are_refused(path, array, held):
    np.savez(path, c=array)
    with pytest.raises(InputError, match=f"array 'c' must hold real numbers, not {held}"):
        read_arrays(path)


def test_a_claimed_size_is_refused_before_it_is_allocated(path):
    header = io.BytesIO()
    claim = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
    np.lib.format.write_array_header_1_0(header, claim)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("Q.npy", header.getvalue())
    with pytest.raises(InputError, match="bytes unpacked"):
        read_arrays(path)


def test_a_file_cut_short_is_refused(path):
    np.savez_compressed(path, c=np.arange(50.0))
    whole = path.read_bytes()
    for length in random.Random(0).sample(range(len(whole)), 40):
        path.write_bytes(whole[:length])
        with pytest.raises(InputError, match=r"problem\.npz"):
            read_arrays(path)
