"""What the launcher (mpirun, mpiexec or srun) tells a process through its environment."""

from __future__ import annotations

import os
from dataclasses import dataclass

from mpi_dopbc.comm.transport import slurm


@dataclass(frozen=True)
class Launch:
    """This process's place in a job, as far as that is known before MPI starts."""

    evidence: str  # the variable that identified the launcher, as NAME=VALUE
    size: int | None  # the number of processes, which not every launcher tells
    local_rank: int  # this process's number on its host, or else in the whole job
    local_size: int  # the number of processes on this host, or 1 if that is not told
    by_srun: bool = False


# Each launcher's variables for the rank, the size, the rank on the host and the size on the
# host. "" stands for one that it does not have. The first row whose rank or size is set counts.
_VARIABLES = (
    # Open MPI
    (
        "OMPI_COMM_WORLD_RANK",
        "OMPI_COMM_WORLD_SIZE",
        "OMPI_COMM_WORLD_LOCAL_RANK",
        "OMPI_COMM_WORLD_LOCAL_SIZE",
    ),
    # Hydra, the launcher of MPICH and Intel MPI, and others that speak its protocol, PMI
    ("PMI_RANK", "PMI_SIZE", "MPI_LOCALRANKID", "MPI_LOCALNRANKS"),
    ("PMI_ID", "", "MPI_LOCALRANKID", "MPI_LOCALNRANKS"),  # Hydra with -pmi-port
    # MVAPICH's mpirun_rsh
    (
        "MV2_COMM_WORLD_RANK",
        "MV2_COMM_WORLD_SIZE",
        "MV2_COMM_WORLD_LOCAL_RANK",
        "MV2_COMM_WORLD_LOCAL_SIZE",
    ),
    ("PALS_RANKID", "", "PALS_LOCAL_RANKID", "PALS_LOCAL_SIZE"),  # HPE Cray's mpiexec
    ("ALPS_APP_PE", "", "", ""),  # Cray's aprun
    ("PMIX_RANK", "", "", ""),  # any other launcher that speaks PMIx
)
# In an allocation, mpirun starts its daemons with srun, and the ranks inherit the variables that
# describe those daemons. srun sets PMI's and PMIx's variables too, but never one of these.
_NEVER_FROM_SRUN = ("OMPI_COMM_WORLD_SIZE", "MPI_LOCALNRANKS", "MV2_COMM_WORLD_SIZE")


def find_launch() -> Launch | None:
    """Return how this process was launched, or None if it is a plain process."""
    # SLURM_NTASKS is no evidence of srun: the plain processes of a batch script have it too.
    tasks = _number("SLURM_STEP_NUM_TASKS")
    by_mpirun = any(name in os.environ for name in _NEVER_FROM_SRUN)
    if tasks and not by_mpirun and _number("PMI_SIZE") in (None, tasks):
        if slurm.inherits_its_step():
            return None
        evidence = f"SLURM_STEP_NUM_TASKS={tasks}"
        local_rank = _number("SLURM_LOCALID") or 0
        return Launch(evidence, tasks, local_rank, slurm.tasks_on_this_node(), by_srun=True)
    for rank, size, local_rank_name, local_size in _VARIABLES:
        if told := [name for name in (size, rank) if _number(name) is not None]:
            return Launch(
                evidence=f"{told[0]}={os.environ[told[0]]}",
                size=_number(size),
                local_rank=_number(local_rank_name, rank) or 0,
                local_size=_number(local_size) or 1,
            )
    return None


def launcher_words(ranks: int) -> str:
    """Return the words that start this program again on so many ranks, as it was launched."""
    launch = find_launch()
    launcher = "srun" if launch and launch.by_srun else "mpirun"
    return f"{f'{launcher} -n {ranks} ' if ranks > 1 else ''}python -m mpi_dopbc"


def _number(*variables: str) -> int | None:
    """Return the value of the first of these variables that holds a whole number."""
    values = (os.environ.get(name, "") for name in variables)
    return next((int(value) for value in values if value.isdecimal()), None)
