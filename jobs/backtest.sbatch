#!/usr/bin/env bash
# A backtest. On SLURM's warning it keeps its fits and forecasts, goes back in the queue, and then goes on from there.
# More ranks than values to fit gain nothing, unless --ranks-per-run shares out each run.
#
#   sbatch jobs/backtest.sbatch island-drifting --from 2024-07-01
#
#SBATCH --job-name=parbact-backtest
#SBATCH --ntasks=8
#SBATCH --time=01:00:00
#SBATCH --signal=USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
set -eu
export SLURM_MPI_TYPE=${SLURM_MPI_TYPE:-pmix}

status=0
# Where a site sets KillOnBadExit, the first rank to stop would get the rest killed, and srun would not give 75.
srun --kill-on-bad-exit=0 --wait=60 "${PYTHON:-.venv/bin/python}" -m parbact \
    backtest -o "${HUB:-backtest-$SLURM_JOB_ID.csv}" "$@" || status=$?
if ((status == 75)); then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
