#!/usr/bin/env bash
# Weak scaling: about CELLS² cells for each rank, on 1, 2, 4, ... ranks, up to the allocation.
#
#   sbatch --ntasks=256 jobs/weak-scaling.sbatch --lines reduced
#   python benchmarks/scaling.py weak-JOB-*.json
#
#SBATCH --job-name=parbact-weak
#SBATCH --ntasks=64
#SBATCH --time=01:00:00
#SBATCH --exclusive
set -eu
export SLURM_MPI_TYPE=${SLURM_MPI_TYPE:-pmix}
python=${PYTHON:-.venv/bin/python}

for ((ranks = 1; ranks <= SLURM_NTASKS; ranks *= 2)); do
    cells=$(awk "BEGIN { print int(${CELLS:-1024} * sqrt($ranks)) }")
    name=weak-$SLURM_JOB_ID
    srun --ntasks="$ranks" "$python" -m parbact run endemic --cells "$cells" --end 10 --set 'output.times=[]' "$@" \
        -o "$name.h5" --overwrite --json >"$name-$ranks.json"
    rm "$name".{h5,xdmf,checkpoint.h5}
done
