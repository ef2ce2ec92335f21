#!/bin/bash
# A run that outlasts Slurm's time limit. It saves and stops before the limit, requeues itself,
# and goes on from its folder. After pre-emption it goes on from its last checkpoint.
#
#   sbatch hostfiles/slurm.sbatch --topology torus --rounds 10000000
#   sbatch --time=4:00:00 hostfiles/slurm.sbatch --resume runs/my-run
#   sbatch --array=0-9 hostfiles/slurm.sbatch --seed %a --out runs/seed-%a
#   sbatch hostfiles/slurm.sbatch compare --seed 0 1 2 --rounds 1000000
#
# It takes the options of `run`, or `compare` and its options. In an array, %a stands for the task's
# index. Without --out or --resume, the folder is runs/JOBID, or runs/JOBID_INDEX in an array.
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

unset "${!SQUEUE_@}" # filters such as SQUEUE_PARTITION would hide this job from squeue

# The job's name, which a requeue keeps, is JOBID or JOBID_INDEX. SLURM_JOB_ID will not do, since
# for one task of an array it stands for the whole array. squeue is trusted before the array's
# variables, which a job also inherits if an array's task submits it.
read -r job left comment < <(squeue --noheader --jobs="$SLURM_JOB_ID" --format='%A %i %L %k' |
    sed -n "s/^$SLURM_JOB_ID //p")
comment=${comment#'(null)'}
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

folder=${resume:-${out:-runs/$job}}
restarts=${SLURM_RESTART_COUNT:-0}
has_begun() { [[ -e $folder/settings.json || -e $folder/grid.json ]]; }
saved_files() { find -H "$folder" -type f 2>/dev/null | sort; }

# A folder that is missing after a requeue was either never made, or is on another node's own disk.
# To tell which, the job notes in its Slurm comment, which every node can read, that it has one.
note='mpi_dopbc saved on'
if ((restarts > 0)) && [[ $comment == *"$note "* ]] && ! has_begun; then
    echo "slurm.sbatch: error: this job saved in $folder on ${comment##*"$note "}, but $HOSTNAME" \
        "cannot see that. Copy the folder to a disk that all nodes share, and --resume it there" >&2
    exit 2
fi
note_the_folder() {
    if [[ $comment != *"$note "* ]]; then
        scontrol update JobId="$job" Comment="${comment:+$comment; }$note $HOSTNAME"
    fi
}

# Only a requeued job resumes unasked, so an older run in the folder is refused, not taken over.
# A comparison goes on by itself if its --out holds the same comparison.
if [[ -n $resume ]]; then
    : # the user's own words go on from that folder, in every launch
elif ((restarts == 0)) || [[ ! -e $folder/settings.json ]]; then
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
        max_seconds=$seconds
    fi
elif [[ $left != UNLIMITED ]]; then
    echo "slurm.sbatch: warning: squeue did not tell the time limit, so the run ignores it" >&2
fi

# srun would not pass on the environment above after sbatch --export=NONE, nor inherit sbatch's
# --cpus-per-task in Slurm 22.05.
step=(--export=ALL ${SLURM_CPUS_PER_TASK:+"--cpus-per-task=${SRUN_CPUS_PER_TASK:-$SLURM_CPUS_PER_TASK}"})
# With these two options, srun returns the run's own exit status whatever the site's KillOnBadExit
# is, and still ends the other ranks soon after one has gone.
step+=(--kill-on-bad-exit=0 --wait=15)
# Where srun and the MPI library do not agree, add --mpi=pmix or --mpi=pmi2, or use mpirun.
launch() { srun "${step[@]}" python -m mpi_dopbc "$@"; }

files_before=$(saved_files) began=$SECONDS document=''
(until has_begun; do sleep 1; done && note_the_folder) & # pre-emption leaves no time to do it later
noting=$!
if [[ ${printing[*]} == *--json* ]]; then
    document=$(launch "$@") # held back, since only the job's last launch is to print one
else
    launch "$@"
fi
status=$?
if has_begun; then wait "$noting"; else kill "$noting"; fi

time_was_up() {
    awk -v limit="$max_seconds" -v used=$((SECONDS - began + 1)) \
        'BEGIN { exit (limit == "" || used < limit + 0) }'
}

# Return whether another launch would get further than this one, or else say why not.
is_worth_a_requeue() {
    local reason
    if [[ $1 == scale ]]; then
        reason='a scaling study cannot be resumed'
    elif [[ $(saved_files) != "$files_before" ]]; then
        return 0
    elif ((status == 3)) && time_was_up; then
        reason='the set-up did not end in time and would only begin again'
    elif ! has_begun && ((restarts >= 2)); then
        reason='three launches have been stopped before the set-up ended'
    else
        return 0 # a signal came before the first round
    fi
    echo "slurm.sbatch: not requeued, since $reason" >&2
    return 1
}

# Status 3 means stopped early, and 138 that SIGUSR1 came before Python could catch it. scancel
# stops a run with status 3 too, and `Incomplete` keeps a cancelled job from coming back.
if ((status == 3 || status == 138)) && is_worth_a_requeue "$1"; then
    echo "slurm.sbatch: stopped early, so asking Slurm to requeue job $job" >&2
    scontrol requeue Incomplete "$job" && document=''
fi
if [[ -n $document ]]; then
    printf '%s\n' "$document"
fi
exit "$status"
