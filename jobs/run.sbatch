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
result=${RESULT:-run-$SLURM_JOB_ID.h5}

if ((${SLURM_RESTART_COUNT:-0} > 0)) && [[ -e $result ]]; then
    srun "$python" -m parbact resume "$result"
else
    srun "$python" -m parbact run "$@" -o "$result"
fi
status=$?

if ((status == 75)); then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
