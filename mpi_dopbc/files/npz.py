"""Read the arrays of a .npz file, without running code or trusting the sizes it claims."""

from __future__ import annotations

import io
import math
import zipfile
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from mpi_dopbc.arrays import Floats
from mpi_dopbc.errors import InputError
from mpi_dopbc.files.limits import MAX_FILE_BYTES, check_limit
from mpi_dopbc.files.text import error_at, quoted, read_bytes


def read_arrays(path: Path) -> dict[str, Floats]:
    data = read_bytes(path)
    if not data.startswith(b"PK"):
        raise error_at(path, "this is not a .npz file; write one with numpy.savez")
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            names = archive.namelist()
            values = sum(_count_values(archive.open(name), name, path) for name in names)
            check_limit(path, 8 * values, MAX_FILE_BYTES, "bytes unpacked")
            return {name.removesuffix(".npy"): _read_array(archive.open(name)) for name in names}
    except InputError:
        raise
    except Exception as error:  # zipfile, its codecs and NumPy's header parser share no base class
        raise error_at(path, f"the .npz file is damaged or cut short ({error})") from None


def _count_values(member: IO[bytes], name: str, path: Path) -> int:
    """Return the size that an array's header claims, having checked its type."""
    with member:
        if not name.endswith(".npy"):
            raise error_at(path, f"{quoted(name)} is not an array; write the file with numpy.savez")
        is_first_version = npy.read_magic(member) == (1, 0)
        read_header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
        shape, _, dtype = read_header(member)
    if dtype.kind not in "biuf":
        held = "pickled objects, which are never loaded" if dtype.hasobject else dtype.name
        raise error_at(path, f"array {quoted(name[:-4])} must hold real numbers, not {held}")
    return abs(math.prod(shape))


def _read_array(member: IO[bytes]) -> Floats:
    with member:
        return npy.read_array(member, allow_pickle=False).astype(np.float64, copy=False)
