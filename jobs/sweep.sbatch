#!/usr/bin/env bash
# A sweep. On SLURM's warning it checkpoints, goes back in the queue, and then goes on where it was.
#
#   sbatch jobs/sweep.sbatch endemic --vary a12=2:3:20 --vary amplitude=0.2:0.6:20
#
#SBATCH --job-name=parbact-sweep
#SBATCH --ntasks=16
#SBATCH --time=01:00:00
#SBATCH --signal=USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
set -eu
export SLURM_MPI_TYPE=${SLURM_MPI_TYPE:-pmix}
python=${PYTHON:-.venv/bin/python}
# Where a site sets KillOnBadExit, the first rank to stop would get the rest killed, and srun would not give 75.
launch=(srun --kill-on-bad-exit=0 --wait=60 "$python" -m parbact)

# After a restart, --overwrite would throw away this job's own work.
words=()
for word; do
    [[ $word == --overwrite && ${SLURM_RESTART_COUNT:-0} -gt 0 ]] || words+=("$word")
done

status=0
"${launch[@]}" sweep -o "${TABLE:-sweep-$SLURM_JOB_ID.csv}" "${words[@]}" || status=$?
if ((status == 75)); then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
