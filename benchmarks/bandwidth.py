"""A Lanczos step beside the machine's memory bandwidth, on all ranks together. Prints a row for ranks.py."""

import time

import numpy as np
from scipy.linalg import blas

import gmfdist
from gmfdist.backends.startup import start
from gmfdist.io import gallery
from gmfdist.parallel.random_vectors import gaussian

SIDE, STREAMED = 100, 50_000_000
BY_DIAGONALS, BY_ROWS, VECTORS = 7 * 8, 7 * 12 + 4, 8 * (2 + 2 * 3 + 3)
"""Bytes a column: of AᵀA on one rank and on several; of what a product, two axpys and two dots move."""


def seconds(comm, work):
    comm.barrier()
    began = time.perf_counter()
    work()
    return comm.max(time.perf_counter() - began)


if __name__ == "__main__":
    _, comm = start("petsc")
    x, y = np.ones((2, STREAMED))
    stream = comm.size * 3 * x.nbytes / np.median([seconds(comm, lambda: blas.daxpy(x, y)) for _ in range(9)])
    A = gallery.problem(f"gallery:gradient:{SIDE}x{SIDE}x{SIDE}").block(comm)
    with gmfdist.MatrixFunction(A, "polar", engine="petsc", poles="polynomial") as F:
        # The first call also forms AᵀA.
        results = [F.apply(gaussian(j, A.columns)) for j in range(4)][1:]
    step = np.median([result.seconds_by_action["steps"] / result.steps for result in results])
    reached = ((BY_ROWS if comm.size > 1 else BY_DIAGONALS) + VECTORS) * SIDE**3 / step
    if comm.rank == 0:
        print(f"| {comm.size} | {stream / 1e9:.1f} | {reached / 1e9:.1f} | {reached / stream:.0%} |")
