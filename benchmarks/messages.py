"""Counts what whole runs send, under mpiexec. Prints rows for ranks.py.

gmfdist's own calls are counted on their way to MPI, and PETSc's by PETSc's log.
"""

import warnings
from collections import Counter

import numpy as np

import gmfdist
from gmfdist.backends.startup import start
from gmfdist.io import gallery
from gmfdist.parallel import messages
from gmfdist.parallel.random_vectors import gaussian

_, WORLD = start("petsc")

from mpi4py import MPI  # noqa: E402
from petsc4py import PETSc  # noqa: E402

COUNTS = Counter()
RUNS = {
    "Lanczos, 64³": ("gradient:64x64x64", "polar", {"poles": "polynomial"}),
    "4 poles, 200²": ("gradient:200x200", "polar", {"poles": "zolotarev:4", "solver": "direct"}),
    "sin, a graph of 3e6 entries": ("powerlaw:1.9e5", "sin(z/2)", {}),
}


def _counted(name):
    def call(self, *arguments):
        COUNTS["collectives"] += name != "Isend"
        buffer = next((each for each in arguments if isinstance(each, np.ndarray | memoryview)), None)
        COUNTS["bytes"] += 0 if buffer is None else buffer.nbytes
        return getattr(MPI.Intracomm, name)(self, *arguments)

    return call


CALLS = "Allreduce", "Bcast", "Allgather", "Alltoall", "Isend"
Counting = type("Counting", (MPI.Intracomm,), {name: _counted(name) for name in CALLS})


def _counting(exchange):
    return lambda mpi, *arguments: exchange(Counting(mpi), *arguments)


def measure(A, f, name, **options):
    """The steps, and the collectives and bytes of the busiest rank."""
    COUNTS.clear()
    with PETSc.Log.Event(name) as event:
        steps = gmfdist.apply(A, f, gaussian(0, A.columns), engine="petsc", **options).steps
    log = event.getPerfInfo()
    # PETSc's log has what is sent and what is received.
    sent = COUNTS["bytes"] + log["messageLength"] / 2
    return np.array([steps, *WORLD.max([COUNTS["collectives"] + log["numReductions"], sent])])


if __name__ == "__main__":
    warnings.simplefilter("ignore", gmfdist.ConvergenceWarning)
    PETSc.Log.begin()
    for name in ("broadcast", "allgather", "alltoall", "add_up", "greatest", "exchange"):
        setattr(messages, name, _counting(getattr(messages, name)))
    for title, (source, f, options) in RUNS.items():
        known = gallery.problem(f"gallery:{source}")
        A, options = known.block(WORLD), options | {"interval": getattr(known, "interval", None)}
        short, whole = (measure(A, f, f"{title} {tol}", tol=tol, **options) for tol in (1e-3, 1e-8))
        _, collectives, sent = (whole - short) / (whole - short)[0]
        if WORLD.rank == 0:
            print(
                f"| {title}, {whole[0]:.0f} steps | {WORLD.size} | {whole[1]:.0f} | {collectives:.2f} | "
                f"{sent / 1e3:.0f} | {whole[2] / 1e3:,.0f} |"
            )
