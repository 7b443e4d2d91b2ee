#!/usr/bin/env bash
# A job array with a full result for each value of a parameter. The array needs one index for each value.
#
#   PARAMETER=a12 VALUES="2 2.5 3" sbatch --array=0-2 jobs/array.sbatch endemic
#
#SBATCH --job-name=parbact-array
#SBATCH --array=0-4
#SBATCH --ntasks=4
#SBATCH --time=01:00:00
set -eu
export SLURM_MPI_TYPE=${SLURM_MPI_TYPE:-pmix}
python=${PYTHON:-.venv/bin/python}

read -ra values <<<"${VALUES:-0.3 0.35 0.4 0.45 0.5}"
parameter=${PARAMETER:-amplitude}
value=${values[SLURM_ARRAY_TASK_ID]:?VALUES has no entry for this index}
srun "$python" -m parbact run "$@" --set "$parameter=$value" -o "$parameter-$value.h5"
