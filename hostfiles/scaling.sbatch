#!/bin/bash
# A scaling study: strong and weak scaling from one rank up to all the job's tasks, which ends in
# one table and one report.html. It takes the options of `scale`.
#
#   sbatch hostfiles/scaling.sbatch
#   sbatch --nodes=16 hostfiles/scaling.sbatch --topology torus --ranks 16 64 256 --rounds 500
#
# Without --out, the study's folder is runs/scale-JOBID. Two to three minutes before the time
# limit, Slurm signals the ranks, and they write the report from the timings that they have. So ask
# for three minutes more than the study needs.
#
# The nodes are exclusive, since another job's work would be in the timings. Ranks fill one node
# before the next, so a timing on few ranks uses few nodes. Timings from two sets of nodes do not
# compare, so the job is never requeued.
#
#SBATCH --job-name=dopbc-scale
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=16
#SBATCH --time=00:30:00
#SBATCH --exclusive
#SBATCH --distribution=block
#SBATCH --signal=USR1@120
#SBATCH --no-requeue

# Load the site's MPI and your Python environment here, for example:
#   module load openmpi
#   source ~/venvs/dopbc/bin/activate

# srun would not pass on the environment above after sbatch --export=NONE, nor inherit sbatch's
# --cpus-per-task in Slurm 22.05.
step=(--export=ALL ${SLURM_CPUS_PER_TASK:+"--cpus-per-task=${SRUN_CPUS_PER_TASK:-$SLURM_CPUS_PER_TASK}"})
# With these two options, srun returns the study's own exit status whatever the site's
# KillOnBadExit is, and still ends the other ranks soon after one has gone.
step+=(--kill-on-bad-exit=0 --wait=15)
# Where srun and the MPI library do not agree, add --mpi=pmix or --mpi=pmi2, or use mpirun.
# Of two --out, the last one counts.
srun "${step[@]}" python -m mpi_dopbc scale --out "runs/scale-$SLURM_JOB_ID" "$@"
