#!/usr/bin/env bash
# A convergence study, saved as JSON and CSV.
#
#   sbatch jobs/converge.sbatch manufactured --cells 40,80,160,320
#
#SBATCH --job-name=parbact-converge
#SBATCH --ntasks=4
#SBATCH --time=01:00:00
set -eu
export SLURM_MPI_TYPE=${SLURM_MPI_TYPE:-pmix}
python=${PYTHON:-.venv/bin/python}

# --overwrite is for a job that SLURM starts again.
srun "$python" -m parbact converge "$@" -o "converge-$SLURM_JOB_ID.csv" --overwrite --json >"converge-$SLURM_JOB_ID.json"
