#!/usr/bin/env bash
# One `gmfdist run` on 64 ranks. Options before the script's name go to sbatch, those after it to gmfdist:
#
#   sbatch --partition=NAME deploy/run.sbatch --matrix A.mtx --function sqrt --out y.npy --report y.json
#
#SBATCH --job-name=gmfdist-run
#SBATCH --ntasks=64
#SBATCH --cpus-per-task=1
#SBATCH --mem-per-cpu=2G
#SBATCH --time=01:00:00
#SBATCH --output=gmfdist-%j.log
set -euo pipefail

# Load the site's MPI and PETSc modules here.
python=${GMFDIST_PYTHON:-.venv/bin/python}
export OMP_NUM_THREADS=1

if [ "${GMFDIST_LAUNCHER:-srun}" = mpiexec ]; then
    exec mpiexec -n "$SLURM_NTASKS" "$python" -m gmfdist run "$@"
fi
# `srun --mpi=list` shows what the site offers: Open MPI needs pmix, MPICH and Intel MPI pmi2.
exec srun --mpi="${SLURM_MPI_TYPE:-pmix}" --kill-on-bad-exit=1 "$python" -m gmfdist run "$@"
