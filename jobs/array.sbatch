#!/usr/bin/env bash
# A job array with a full result for each value of a parameter. The array needs one index for each value.
# On SLURM's warning a task checkpoints, and goes back in the queue until it is done.
#
#   PARAMETER=a12 VALUES="2 2.5 3" sbatch --array=0-2 jobs/array.sbatch endemic
#
#SBATCH --job-name=parbact-array
#SBATCH --array=0-4
#SBATCH --ntasks=4
#SBATCH --time=01:00:00
#SBATCH --signal=USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
set -u
export SLURM_MPI_TYPE=${SLURM_MPI_TYPE:-pmix}
python=${PYTHON:-.venv/bin/python}

read -ra values <<<"${VALUES:-0.3 0.35 0.4 0.45 0.5}"
parameter=${PARAMETER:-amplitude}
value=${values[SLURM_ARRAY_TASK_ID]:?VALUES has no entry for this index}
# The last -o or --output among the arguments begins the result's name.
output= previous=
for word; do
    case $previous in -o | --output) output=$word ;; esac
    case $word in --output=*) output=${word#*=} ;; -o?*) output=${word#-o} ;; esac
    previous=$word
done
name=$parameter-$value
plain=${name//[^[:alnum:]._+-]/_}
# 5/2 and 5*2 must not share a name.
[[ $plain == "$name" ]] || plain+=-$SLURM_ARRAY_TASK_ID
result=${output:+${output%.h5}-}$plain.h5
# Where a site sets KillOnBadExit, the first rank to stop would get the rest killed, and srun would not give 75.
launch=(srun --kill-on-bad-exit=0 --wait=60 "$python" -m parbact)

# Only a result written since this job first began is its own. An older one is not resumed in its place.
began=$(dirname -- "$result")/.parbact-job-$SLURM_JOB_ID
if ((${SLURM_RESTART_COUNT:-0} > 0)) && [[ -e $began && $result -nt $began ]]; then
    "${launch[@]}" resume "$result"
else
    touch -- "$began"
    "${launch[@]}" run "$@" --set "$parameter=$value" -o "$result"
fi
status=$?

if ((status == 75)); then
    # Not SLURM_JOB_ID, which for one task is that of the whole array.
    scontrol requeue "${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID"
elif ((status == 0)) || [[ ! $result -nt $began ]]; then
    rm -f -- "$began"
fi
exit "$status"
