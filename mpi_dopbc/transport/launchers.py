"""What the launcher (mpirun, mpiexec or srun) tells a process through its environment."""

from __future__ import annotations

import os


def launcher_words(ranks: int) -> str:
    """Return the words that start this program again on so many ranks, as it was launched."""
    launcher = f"{'srun' if _started_by_srun() else 'mpirun'} -n {ranks} " if ranks > 1 else ""
    return f"{launcher}python -m mpi_dopbc"


def _started_by_srun() -> bool:
    # In an allocation, mpirun starts its daemons with srun, and the ranks inherit their variables.
    by_mpirun = "OMPI_COMM_WORLD_SIZE" in os.environ or "MPI_LOCALNRANKS" in os.environ
    return "SLURM_STEP_NUM_TASKS" in os.environ and not by_mpirun
