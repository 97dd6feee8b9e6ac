#!/usr/bin/env bash
# One `gmfdist run` on 64 ranks. Options before the script's name go to sbatch, those after it to gmfdist:
#
#   sbatch --partition=NAME deploy/run.sbatch --matrix A.mtx --function sqrt --out y.npy --report y.json
#
# Shortly before its time is up, the job saves a checkpoint and puts itself back into the queue.
#
#SBATCH --job-name=gmfdist-run
#SBATCH --ntasks=64
#SBATCH --cpus-per-task=1
#SBATCH --mem-per-cpu=2G
#SBATCH --time=01:00:00
#SBATCH --output=gmfdist-%j.log
#SBATCH --open-mode=append
#SBATCH --requeue
#SBATCH --signal=B:USR1@180
set -euo pipefail

# Load the site's MPI and PETSc modules here.
python=${GMFDIST_PYTHON:-.venv/bin/python}
export OMP_NUM_THREADS=1
# The run gets so many seconds to stop. Keep this below the warning that --signal gives.
grace=${GMFDIST_GRACE:-150}
most_requeues=${GMFDIST_REQUEUES:-20}
checkpoint=gmfdist-$SLURM_JOB_ID.checkpoint

if [ "${GMFDIST_LAUNCHER:-srun}" = mpiexec ]; then
    launcher=(mpiexec -n "$SLURM_NTASKS")
else
    # `srun --mpi=list` shows what the site offers: Open MPI needs pmix, MPICH and Intel MPI pmi2.
    launcher=(srun --mpi="${SLURM_MPI_TYPE:-pmix}" --kill-on-bad-exit=1)
fi

# A shell takes a signal only while it waits for a job in the background. A --checkpoint among the arguments
# takes the place of this one.
warned=""
trap 'warned=yes' USR1
"${launcher[@]}" "$python" -m gmfdist run --checkpoint "$checkpoint" "$@" &
run=$!
status=0
wait "$run" || status=$?

if [ -n "$warned" ]; then
    trap '' USR1
    kill -USR1 "$run" 2>/dev/null || true
    # A run that is deep in a factorization may not stop in time. Its last checkpoint then stands.
    for ((left = grace; left > 0; left--)); do
        kill -0 "$run" 2>/dev/null || break
        sleep 1
    done
    status=3
    if [ "$left" -gt 0 ]; then
        wait "$run" && status=0 || status=$?
    fi
    if [ "$status" -ne 0 ] && [ "$status" -ne 2 ] && [ "${SLURM_RESTART_COUNT:-0}" -lt "$most_requeues" ]; then
        echo "gmfdist: the time is nearly up, so job $SLURM_JOB_ID goes back into the queue"
        scontrol requeue "$SLURM_JOB_ID"
    fi
fi
if [ "$status" -eq 0 ]; then
    rm -rf "$checkpoint"
fi
exit "$status"
