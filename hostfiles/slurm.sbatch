#!/bin/bash
# A run that outlasts Slurm's time limit. It saves and stops before the limit, requeues itself,
# and goes on from its folder. After pre-emption it goes on from its last checkpoint.
#
#   sbatch hostfiles/slurm.sbatch --topology torus --rounds 10000000
#   sbatch --time=4:00:00 hostfiles/slurm.sbatch --resume runs/my-run
#   sbatch --array=0-9 hostfiles/slurm.sbatch --seed %a --out runs/seed-%a
#
# It takes the options of `run`. In an array, %a stands for the task's index. Without --out or
# --resume, the run's folder is runs/JOBID, or runs/JOBID_INDEX in an array.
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

margin=300 # seconds kept for starting up and saving; at most a third of the job's time

# The job's name, which a requeue keeps, is JOBID or JOBID_INDEX. SLURM_JOB_ID will not do, since
# for one task of an array it stands for the whole array. squeue is trusted before the array's
# variables, which a job also inherits if an array's task submits it.
read -r job left < <(squeue --noheader --jobs="$SLURM_JOB_ID" --format='%A %i %L' |
    sed -n "s/^$SLURM_JOB_ID //p")
job=${job:-${SLURM_ARRAY_JOB_ID:-$SLURM_JOB_ID}${SLURM_ARRAY_TASK_ID:+_$SLURM_ARRAY_TASK_ID}}
if [[ $job == *_* ]]; then
    set -- "${@//%a/${job#*_}}"
fi

# Find the options that this script must know of, in both spellings: --out DIR and --out=DIR.
out='' resume='' max_seconds='' printing=() previous=''
for word in "$@"; do
    case $previous in --out | --resume | --max-seconds) word=$previous=$word ;; esac
    case $word in
        --out=*) out=${word#*=} ;;
        --resume=*) resume=${word#*=} ;;
        --max-seconds=*) max_seconds=${word#*=} ;;
        --json | --quiet) printing+=("$word") ;;
    esac
    previous=$word
done

# Only a requeued job resumes unasked, so an older run in the folder is refused, not taken over.
folder=${out:-runs/$job}
if [[ -n $resume ]]; then
    : # the user's own words go on from that folder, in every launch
elif ((${SLURM_RESTART_COUNT:-0} == 0)) || [[ ! -e $folder/settings.json ]]; then
    set -- "$@" --out "$folder"
elif [[ -e $folder/summary.json ]]; then
    set -- "$@" --resume "$folder" # a finished run counts only if it has these same options
else
    set -- "${printing[@]}" --resume "$folder"
fi

# squeue gives the time that is left as [[DAYS-]HOURS:]MINUTES:SECONDS, or as UNLIMITED.
if [[ $left =~ ^(([0-9]+)-)?(([0-9]+):)?([0-9]+):([0-9]+)$ ]]; then
    part=("${BASH_REMATCH[@]}")
    seconds=$((((10#0${part[2]} * 24 + 10#0${part[4]}) * 60 + 10#${part[5]}) * 60 + 10#${part[6]}))
    seconds=$((seconds - (margin < seconds / 3 ? margin : seconds / 3)))
    # A shorter --max-seconds of the user's stands. Of two, the last one counts.
    if awk -v asked="$max_seconds" "BEGIN { exit (asked != \"\" && asked + 0 <= $seconds) }"; then
        set -- "$@" --max-seconds "$seconds"
    fi
elif [[ $left != UNLIMITED ]]; then
    echo "slurm.sbatch: warning: squeue did not tell the time limit, so the run ignores it" >&2
fi

# With these two options, srun returns the run's own exit status whatever the site's KillOnBadExit
# is, and still ends the other ranks soon after one has gone.
# Where srun and the MPI library do not agree, add --mpi=pmix or --mpi=pmi2, or use mpirun.
srun --kill-on-bad-exit=0 --wait=15 python -m mpi_dopbc "$@"
status=$?

# Status 3 means stopped early, and saved. scancel stops a run in that way too, and `Incomplete`
# keeps a cancelled job from coming back.
if ((status == 3)); then
    if [[ -e ${resume:-$folder}/settings.json ]]; then
        scontrol requeue Incomplete "$job"
    else
        echo "slurm.sbatch: not requeued, since the set-up did not end and would only begin again" >&2
    fi
fi
exit "$status"
