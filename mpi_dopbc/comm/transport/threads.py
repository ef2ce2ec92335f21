"""The cores that a process may use, and the number of threads that its BLAS library starts.

Left alone, a BLAS library starts a thread for every core in every rank, and the ranks then fight
for the cores. This module must not import NumPy, which reads these variables when it is loaded.
"""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator

# Most libraries fall back on the first. Each of the others is read by one library alone.
THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)


def usable_cores() -> set[int]:
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))


def use_one_thread() -> None:
    """Give BLAS one thread, unless the user chose a number. Call it before importing NumPy.

    A number that was chosen for one library is passed on to the others, since the user may not
    know which of them NumPy loads.
    """
    chosen = {name: _threads(name) for name in THREAD_VARIABLES}
    count = next(filter(None, chosen.values()), 1)
    os.environ.update({name: str(count) for name in chosen if not chosen[name]})


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Give BLAS one thread within the block, unless the user chose a number.

    This is for a caller's program, which loaded NumPy before `use_one_thread` could be called.
    """
    import threadpoolctl

    with contextlib.nullcontext() if blas_threads_chosen() else threadpoolctl.threadpool_limits(1):
        yield


def blas_threads_chosen() -> bool:
    """Return whether a variable sets the number of threads of the BLAS library that is loaded."""
    if _threads("OMP_NUM_THREADS"):
        return True
    import threadpoolctl

    libraries = (pool["internal_api"] for pool in threadpoolctl.threadpool_info())
    return any(_threads(f"{library.upper()}_NUM_THREADS") for library in libraries)


def _threads(variable: str) -> int:
    """Return the number that a variable asks for, or 0 if it is unset, empty or no number."""
    outermost = os.environ.get(variable, "").partition(",")[0].strip()  # OpenMP allows "4,2"
    return int(outermost) if outermost.isdecimal() else 0
