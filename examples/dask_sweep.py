"""A sweep on a Dask client of your own: 3 functions × 2 vectors × 2 pole sets in two launches.

    python examples/dask_sweep.py [GRID [RANKS]]

The results stay in ./sweep-results, so a second run computes nothing.
"""

import sys

import numpy as np
from distributed import Client, as_completed

import gmfdist.jobs

if __name__ == "__main__":
    grid = int(sys.argv[1]) if len(sys.argv) > 1 else 30
    ranks = int(sys.argv[2]) if len(sys.argv) > 2 else 1
    jobs = {
        "out": "sweep-results",
        "defaults": {"matrix": f"gallery:gradient:{grid}x{grid}", "ranks": ranks},
        "job": [
            {
                "function": ["sqrt", "polar", "tikhonov(0.1)"],
                "vector": ["ones", "random:1"],
                "poles": ["auto", "shift-invert"],
            }
        ],
    }
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=2, threads_per_worker=1, resources={"ranks": ranks}, **local) as client:
        for future in as_completed(gmfdist.jobs.submit(client, jobs)):
            job = future.result()
            outcome = job["message"] or f"|y| = {np.linalg.norm(np.load(job['out'])):.6f}"
            print(f"{job['function']:<14} {job['vector']:<9} {job['poles']:<13} {job['status']} {outcome}")
