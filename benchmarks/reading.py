"""Time and memory of reading a Matrix Market file, against SciPy's reader: ``make bench-io``.

Each figure comes from fresh processes, after their imports and the start of MPI. The time is the best of
``--repeats`` runs, taken in turns, and the memory is the rise of the largest rank's peak resident size.
"""

import argparse
import json
import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse as sp


def peak_megabytes():
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024 / 1e6


def measure(reader, path):
    from mpi4py import MPI

    from gmfdist.io import read_matrix
    from gmfdist.parallel import Comm

    comm = Comm(MPI.COMM_WORLD)
    comm.barrier()
    before, started = peak_megabytes(), time.perf_counter()
    matrix = scipy.io.mmread(path).tocsr() if reader == "scipy" else read_matrix(path, comm).block.local
    seconds, megabytes = comm.max([time.perf_counter() - started, peak_megabytes() - before])
    total = comm.sum(matrix.data.sum())
    if comm.rank == 0:
        print(json.dumps({"seconds": seconds, "megabytes": megabytes, "sum": total}))


def launch(reader, path, ranks):
    command = [
        "mpiexec",
        "--bind-to",
        "none",
        "-n",
        str(ranks),
        sys.executable,
        __file__,
        "--measure",
        reader,
        path,
    ]
    done = subprocess.run(command, capture_output=True, text=True, timeout=600, stdin=subprocess.DEVNULL)
    if done.returncode:
        sys.exit(done.stderr)
    return json.loads(done.stdout)


def write_sample(path, entries, order):
    """A square matrix with 10 entries a row at random places, with values of 16 or 17 digits."""
    rng, n = np.random.default_rng(0), entries // 10
    matrix = sp.coo_array((rng.random(entries), rng.integers(n, size=(2, entries))), (n, n))
    scipy.io.mmwrite(path, {"random": matrix, "columns": matrix.tocsc(), "rows": matrix.tocsr()}[order])


def main(args):
    runs = [("scipy", 1), ("gmfdist", 1), ("gmfdist", 4)]
    print("| entries | order | file | SciPy | gmfdist | ratio | peak, 1 rank | peak, 4 ranks | ratio |")
    print("|--:|---|--:|--:|--:|--:|--:|--:|--:|")
    cases = [(entries, "columns") for entries in args.entries] + [
        (args.entries[-1], order) for order in ("rows", "random")
    ]
    with tempfile.TemporaryDirectory() as folder:
        path = os.path.join(folder, "A.mtx")
        for entries, order in cases:
            write_sample(path, entries, order)
            rounds = [
                [launch(reader, path, ranks) for reader, ranks in runs[: 2 if k else 3]]
                for k in range(args.repeats)
            ]
            theirs, ours = (min(found[k]["seconds"] for found in rounds) for k in (0, 1))
            reference, one, four = rounds[0]
            np.testing.assert_allclose([one["sum"], four["sum"]], reference["sum"], rtol=1e-10)
            print(
                f"| {entries:,} | {order} | {os.path.getsize(path) / 1e6:.0f} MB "
                f"| {theirs:.2f} s | {ours:.2f} s | {ours / theirs:.2f} "
                f"| {one['megabytes']:.0f} MB | {four['megabytes']:.0f} MB "
                f"| {four['megabytes'] / one['megabytes']:.0%} |",
                flush=True,
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--entries", type=int, nargs="+", default=[1_000_000, 3_000_000, 10_000_000])
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--measure", nargs=2, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    measure(*arguments.measure) if arguments.measure else main(arguments)
