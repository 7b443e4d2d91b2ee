#!/usr/bin/env bash
# One run, however long: on SLURM's warning it checkpoints, and goes back in the queue until it is done.
#
#   sbatch jobs/run.sbatch endemic --mesh meshes/workstation.toml
#
#SBATCH --job-name=parbact
#SBATCH --ntasks=16
#SBATCH --time=04:00:00
#SBATCH --signal=USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append
set -u
export SLURM_MPI_TYPE=${SLURM_MPI_TYPE:-pmix}
python=${PYTHON:-.venv/bin/python}
# The last -o or --output among the arguments names the result.
output= previous=
for word; do
    case $previous in -o | --output) output=$word ;; esac
    case $word in --output=*) output=${word#*=} ;; -o?*) output=${word#-o} ;; esac
    previous=$word
done
result=${output:-${RESULT:-run-$SLURM_JOB_ID.h5}}
# Where a site sets KillOnBadExit, the first rank to stop would get the rest killed, and srun would not give 75.
launch=(srun --kill-on-bad-exit=0 --wait=60 "$python" -m parbact)

# Only a result written since this job first began is its own. An older one is not resumed in its place.
began=$(dirname -- "$result")/.parbact-job-$SLURM_JOB_ID
if ((${SLURM_RESTART_COUNT:-0} > 0)) && [[ -e $began && $result -nt $began ]]; then
    "${launch[@]}" resume "$result"
else
    touch -- "$began"
    "${launch[@]}" run "$@" -o "$result"
fi
status=$?

if ((status == 75)); then
    scontrol requeue "$SLURM_JOB_ID"
elif ((status == 0)) || [[ ! $result -nt $began ]]; then
    rm -f -- "$began"
fi
exit "$status"
