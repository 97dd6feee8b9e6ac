#!/usr/bin/env bash
# A job file on Slurm, with nothing left running on the login node. This one-core job holds the Dask
# scheduler; it submits a job for each worker, and replaces the workers whose time runs out:
#
#   sbatch deploy/dask.sbatch jobs.toml --workers 16 --partition NAME --walltime 02:00:00 --interface ib0
#
# If this job itself is requeued or submitted again, it goes on from the results it has.
#
#SBATCH --job-name=gmfdist-submit
#SBATCH --ntasks=1
#SBATCH --mem=2G
#SBATCH --time=24:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --output=gmfdist-%j.log
set -euo pipefail

# Load the site's MPI and PETSc modules here: the workers inherit this environment.
python=${GMFDIST_PYTHON:-.venv/bin/python}

exec "$python" -m gmfdist submit --cluster slurm "$@"
