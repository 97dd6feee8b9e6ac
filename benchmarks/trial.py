"""One contender on one problem, in a process of its own. Takes and prints JSON; see speed.py."""

import json
import resource
import signal
import sys
import time

import numpy as np

from benchmarks.problems import KINDS
from gmfdist.backends.startup import start

LEAST, ENOUGH = 1.0, 30.0
"""Seconds for which a contender is run again and again, and after which it is not."""


def main(order):
    _, comm = start("petsc")
    from benchmarks.peers import PEERS

    problem = KINDS[order["kind"]](comm, **order["problem"])
    run, times = PEERS[order["peer"]](problem, **order["settings"]), []
    while not times or (
        order["repeats"] and (len(times) < order["repeats"] or sum(times) < LEAST) and sum(times) < ENOUGH
    ):
        comm.barrier()
        signal.setitimer(signal.ITIMER_REAL, order["cap"])  # its signal ends the process
        began = time.perf_counter()
        y, note = run()
        times.append(float(comm.max(time.perf_counter() - began)))
        signal.setitimer(signal.ITIMER_REAL, 0)
    peak = comm.max(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024)
    parts = comm.mpi.gather(y.reshape(len(y), -1))
    if comm.rank == 0:
        found = {"seconds": min(times), "note": note, "peak": int(peak)}
        if problem.exact:
            exact = problem.exact(problem.b(whole=True))
            unit = np.abs(exact).max(axis=0)
            errors, sizes = (
                np.linalg.norm(each / unit, axis=0) for each in (np.vstack(parts) - exact, exact)
            )
            found["error"] = (errors / sizes).max()
        print(json.dumps(found))


if __name__ == "__main__":
    main(json.loads(sys.argv[1]))
