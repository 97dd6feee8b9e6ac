"""The tables of ``make bench-ranks`` on large power-law graphs. Each run is a command in a fresh process.

As a program, this is one such run: ``command WORD…``, ``taylor FILE ALPHA`` or ``shares FOLDER``.
"""

import json
import statistics
import sys
import tempfile
import time
import timeit
from functools import partial
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse as sp

from benchmarks.harness import launch, present
from gmfdist import cli, io
from gmfdist.backends.cut_product import CutProduct
from gmfdist.backends.startup import start
from gmfdist.io import gallery
from gmfdist.parallel import Comm, assembly
from gmfdist.parallel.columns import UsedColumns
from gmfdist.parallel.comm import even_share
from gmfdist.parallel.memory import peak_resident
from gmfdist.parallel.random_vectors import gaussian
from gmfdist.parallel.rowblock import RowBlock
from gmfdist.workspace.distribution import Distribution

LARGE, HUGE = ("gallery:powerlaw:1.9e6", 0.01), ("gallery:powerlaw:1.9e7", 0.005)
"""Graphs of 3e7 and 3e8 entries, each with an α for which α σmax is 3."""
TOL = 1e-8
PUBLIC = (
    "field/cnr-2000.mat",
    "field/usroads.mat",
    "matrices/soc-Slashdot0902.txt.gz",
    "matrices/wiki-Vote.txt.gz",
    "matrices/p2p-Gnutella08.txt",
    "matrices/email-Eu-core.txt",
    "matrices/Erdos971.mtx",
)


def _series(A, alpha, b, tol):
    total = term = alpha * (A @ b)
    for k in range(1, 100):
        if np.linalg.norm(term) <= tol * np.linalg.norm(total):
            break
        term = alpha**2 / (2 * k * (2 * k + 1)) * (A @ (A.T @ term))
        total = total + term
    return total


def taylor(file, alpha):
    A = sp.load_npz(file)
    b, began = gaussian(0, range(A.shape[1])), time.perf_counter()
    _series(A, float(alpha), b, TOL)
    print(time.perf_counter() - began)


def command(*words):
    code = cli.main(words)
    _, comm = start("petsc")
    peak = comm.sum(peak_resident())
    if comm.rank == 0:
        print(code, peak)


def shares(folder):
    _, comm = start("petsc")
    for path in (Path(folder, name) for name in PUBLIC):
        A = io.read_matrix(str(path), comm, graph=True).block
        new, mean = Distribution.of(A, False, 1e9)[1], comm.sum(A.local.nnz) / comm.size
        blocks = assembly.adjoint(A), new, assembly.adjoint(new)
        longest = comm.max(max(np.diff(each.local.indptr).max(initial=0) for each in blocks))
        most = comm.max([*(each.local.nnz for each in blocks), longest])
        cells = " | ".join(f"{each / mean:.2f}" for each in most)
        if comm.rank == 0:
            print(f"| `{path.name.split('.')[0]}` | {mean * comm.size:,.0f} | {cells} |")


def measured(folder, ranks, *words):
    """Return the seconds of a converged command, in all and without reading, and its peak on all ranks."""
    report, began = Path(folder, "report.json"), time.perf_counter()
    done = launch("benchmarks.graphs", ranks, "command", *map(str, words), "--quiet", "--report", str(report))
    seconds, (code, peak) = time.perf_counter() - began, map(int, done.stdout.split())
    if code:
        sys.exit(f"{' '.join(map(str, words))} failed:\n{done.stderr}")
    found = json.loads(report.read_text())
    return {
        "whole": seconds,
        "compute": found["seconds"]["compute"],
        "peak": peak,
        "entries": found["nonzeros"],
    }


def _medians(runs, *contenders):
    found = [[contender() for contender in contenders] for _ in range(runs)]
    return [
        {key: statistics.median(run[key] for run in each) for key in each[0]}
        for each in zip(*found, strict=True)
    ]


def _saved(folder, source, name):
    launch("gmfdist", 2, "convert", source, str(path := Path(folder, name)))
    return path


def _sinh(path, alpha):
    return "run", "--matrix", path, "--function", f"sinh({alpha}*z)", "--vector", "random:0"


def graph(args):
    print(
        "\n| 3e7 entries | 1 rank | 2 ranks | speed-up | Taylor series | 1 rank ÷ that |\n|---|" + "--:|" * 5
    )
    with tempfile.TemporaryDirectory() as folder:
        path, alpha = _saved(folder, LARGE[0], "A.npz"), LARGE[1]
        sinh = *_sinh(path, alpha), "--out", Path(folder, "y.npy")
        one, two, series = _medians(
            args.runs,
            lambda: measured(folder, 1, *sinh),
            lambda: measured(folder, 2, *sinh),
            lambda: {
                "compute": float(launch("benchmarks.graphs", 1, "taylor", str(path), str(alpha)).stdout)
            },
        )
        A = sp.load_npz(path)
        exact = _series(A, alpha, gaussian(0, range(A.shape[1])), 1e-14)
        if (error := np.linalg.norm(np.load(sinh[-1]) - exact) / np.linalg.norm(exact)) > TOL:
            sys.exit(f"sinh is off by {error:.1e}")
        one, two, series = (run["compute"] for run in (one, two, series))
        print(f"| `sinh` | {one:.3g} | {two:.3g} | {one / two:.2f} | {series:.3g} | {one / series:.2f} |")
        words = "run", "--matrix", path, "--function", "tikhonov(30)", "--transpose", "--vector", "random:0"
        runs = _medians(args.runs, lambda: measured(folder, 1, *words), lambda: measured(folder, 2, *words))
        one, two = (run["compute"] for run in runs)
        print(f"| Tikhonov | {one:.3g} | {two:.3g} | {one / two:.2f} | | |")


def _files(folder):
    """Yield the name and the path of the graph in each format, one at a time."""
    yield "`.npz`, by rows", (path := _saved(folder, LARGE[0], "A.npz"))
    yield "PETSc", _saved(folder, str(path), "A.petsc")
    A = sp.load_npz(path)
    scipy.io.mmwrite(text := Path(folder, "A.mtx"), A, field="pattern", symmetry="general")
    yield "Matrix Market", text
    with open(text, "rb") as lines, open(edges := Path(folder, "edges.txt"), "wb") as file:
        body = (line for line in lines if not line.startswith(b"%"))
        next(body)
        file.writelines(body)
    yield "edge list", edges
    A.data = 2 * np.random.default_rng(0).random(A.nnz)
    sp.save_npz(weighted := Path(folder, "weighted.npz"), A.tocsc(), compressed=False)
    yield "`.npz`, by columns, weighted", weighted


def peaks(args):
    print("\n| bytes an entry | 1 rank | above start-up | 2 ranks | above start-up |\n|---|" + "--:|" * 4)
    with tempfile.TemporaryDirectory() as folder:
        idle = {ranks: measured(folder, ranks, *_sinh("gallery:powerlaw:100", 1))["peak"] for ranks in (1, 2)}

        def row(title, words):
            runs = {ranks: measured(folder, ranks, *words) for ranks in idle}
            cells = (
                (run["peak"] - less) / run["entries"] for r, run in runs.items() for less in (0, idle[r])
            )
            print(f"| {title} | {' | '.join(f'{cell:.1f}' for cell in cells)} |")

        for name, path in _files(folder):
            row(f"`sinh`, {name}", _sinh(path, LARGE[1]))
        path = Path(folder, "A.npz")
        row("Tikhonov", ("run", "--matrix", path, "--function", "tikhonov(30)", "--transpose"))
        row("`network`", ("network", path, "--alpha", "auto"))


def huge_graph(args):
    print(
        "\n| 2 ranks | 3e7 entries | 3e8 | ratio | without reading | bytes an entry at 3e8 |\n|---|"
        + "--:|" * 5
    )
    commands = {
        "run": _sinh,
        "network": lambda path, alpha: ("network", path, "--alpha", "auto"),
        "trace": lambda path, alpha: ("trace", "--matrix", path, "--function", f"sinh({alpha}*z)^2"),
    }
    with tempfile.TemporaryDirectory() as folder:
        files = [
            (_saved(folder, source, f"{k}.npz"), alpha) for k, (source, alpha) in enumerate((LARGE, HUGE))
        ]
        for name, words in commands.items():
            large, huge = _medians(
                args.runs, *(partial(measured, folder, 2, *words(*file)) for file in files)
            )
            ratios = " | ".join(f"{huge[key] / large[key]:.1f}" for key in ("whole", "compute"))
            print(
                f"| `{name}` | {large['whole']:.3g} | {huge['whole']:.3g} | {ratios} | "
                f"{huge['peak'] / huge['entries']:.1f} |"
            )


class _OneOfMany(Comm):
    """A lone process that takes the share of the middle one of so many ranks."""

    def __init__(self, ranks):
        super().__init__()
        self.share = lambda length: even_share(length, ranks, ranks // 2 - 1)


def one_rank(args):
    """A rank's own work on a graph of 1e10 entries. The entries of a vector that it needs stand for all."""
    print("\n| 1e10 entries, ranks | entries | columns used | set-up | a product |\n|--:|--:|--:|--:|--:|")
    for ranks in (64, 4096):
        local = gallery.problem("gallery:powerlaw:6.25e8").block(_OneOfMany(ranks)).local
        began = time.perf_counter()
        for _ in range(2):  # once to leave out the empty columns, and once for the product
            small, _ = assembly.compressed(local)
        product = CutProduct(RowBlock(small, small.shape), UsedColumns.of(small))
        product.tile(np.inf, overwrite=True)
        x, set_up = np.ones((1, small.shape[1])), time.perf_counter() - began
        each = min(timeit.repeat(lambda p=product, x=x: p.adjoint(p.apply(x)), number=1, repeat=3)) / 2
        print(f"| {ranks:,} | {local.nnz:.3g} | {small.shape[1]:.3g} | {set_up:.3g} | {each:.3g} |")


def balance(args):
    if all(present(args.data / name) for name in PUBLIC):
        print("\n| 64 ranks | entries | Aᴴ, split evenly | A | Aᴴ | the longest line |\n|---|" + "--:|" * 5)
        print(launch("benchmarks.graphs", 64, "shares", str(args.data)).stdout, end="")


if __name__ == "__main__":
    {"command": command, "taylor": taylor, "shares": shares}[sys.argv[1]](*sys.argv[2:])
