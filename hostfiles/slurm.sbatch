#!/bin/bash
# A run that outlasts Slurm's time limit. It saves and stops before the limit, requeues itself,
# and goes on from its folder. After pre-emption it goes on from its last checkpoint.
#
#   sbatch hostfiles/slurm.sbatch --topology torus --rounds 10000000
#
#SBATCH --job-name=dopbc
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=16
#SBATCH --time=01:00:00
#SBATCH --requeue
#SBATCH --open-mode=append

# Load the site's MPI and your Python environment here, for example:
#   module load openmpi
#   source ~/venvs/dopbc/bin/activate

max_seconds=3300          # --time, less five minutes to start up and to save
folder=runs/$SLURM_JOB_ID # a requeued job keeps its id

if [[ -e $folder/settings.json ]]; then
    set -- --resume "$folder"
else
    set -- "$@" --out "$folder"
fi

# Where srun and the MPI library do not agree, add --mpi=pmix or --mpi=pmi2, or use mpirun.
srun python -m mpi_dopbc "$@" --max-seconds "$max_seconds"
status=$?

if ((status == 3)); then # stopped early, and saved
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
