"""What more ranks, threads and compression gain: ``make bench-ranks``. Prints tables of docs/performance.md.

Each time is the median of first runs in fresh processes, and the contenders take turns.
"""

import argparse
import statistics
import sys
import tempfile
from pathlib import Path

import scipy.sparse as sp

from benchmarks.field.matrices import LEAST_SIDE, catalogue
from benchmarks.graphs import balance, graph, huge_graph, one_rank, peaks
from benchmarks.harness import Bench, launch
from benchmarks.resuming import resumed

SLOW = 1.0
"""Seconds on one rank, from which a field matrix is compared."""


def medians(args, *contenders):
    """For each (bench, settings), its median run."""
    runs = [[bench.trial(repeats=0, **settings) for bench, settings in contenders] for _ in range(args.runs)]
    return [sorted(each, key=lambda run: run["seconds"])[len(each) // 2] for each in zip(*runs, strict=True)]


def compare(args, title, first, second):
    """Each is a name, a bench and its settings."""
    found = medians(args, first[1:], second[1:])
    cells = [
        f"{name} | {run['seconds']:.3g} | {run['peak'] / 1e9:.2f}"
        for (name, _, _), run in zip((first, second), found, strict=True)
    ]
    ratio = found[0]["seconds"] / found[1]["seconds"]
    print(f"| {title} | {' | '.join(cells)} | {ratio:.2f} | {found[1]['note']} |")


def grid(shape, **problem):
    return Bench(shape, "grid", shape=shape, **problem)


def square(args):
    bench = grid("1000x1000")
    compare(args, "1000²", ("1 rank", bench, {}), ("2 ranks", bench, {"ranks": 2}))


def vectors(args):
    bench = grid("300x300", vectors=32)
    compare(args, "300², 32 vectors", ("1 rank", bench, {}), ("2 ranks", bench, {"ranks": 2}))


def threads(args):
    bench, on_scipy = grid("500x500"), {"engine": "scipy"}
    compare(
        args, "500², SciPy", ("1 thread", bench, on_scipy), ("2 threads", bench, on_scipy | {"threads": 2})
    )


def shuffled(args):
    for title, shape in (("500²", "500x500"), ("64³", "64x64x64")):
        mixed, ordered = Bench(title, "shuffled", shape=shape), grid(shape)
        compare(
            args, f"{title}, 2 ranks", ("shuffled", mixed, {"ranks": 2}), ("ordered", ordered, {"ranks": 2})
        )


def cubes(args):
    for side in (64, 100):
        bench = grid(f"{side}x{side}x{side}")
        steps = int(bench.trial("baseline", repeats=0)["note"].split()[0])
        compare(
            args,
            f"{side}³, 1 rank",
            ("baseline", bench, {"peer": "baseline", "steps": steps}),
            ("gmfdist", bench, {}),
        )


def huge(args):
    bench, two = grid("216x216x216"), {"ranks": 2}
    compare(
        args,
        "216³, 2 ranks",
        ("two passes", bench, two | {"recurrence": "two-pass"}),
        ("gmfdist", bench, two),
    )


def _slow_ones(args, folder):
    for name, build in catalogue(args.data).items():
        if name in (args.matrices or [name]) and max((A := build()).shape) >= LEAST_SIDE:
            sp.save_npz(file := Path(folder, "A.npz"), A, compressed=False)
            bench = Bench(name, "stored", file=str(file))
            if (alone := bench.trial(repeats=0, cap=args.cap)).get("capped"):
                print(f"| `{name}` | over {args.cap:g} | | | |")
            elif alone["seconds"] > SLOW:
                yield name, bench


def field(args):
    print("\n| polar | 1 rank | 2 ranks | speed-up | outcome |\n|---|--:|--:|--:|---|")
    ratios = []
    with tempfile.TemporaryDirectory() as folder:
        for name, bench in _slow_ones(args, folder):
            one, two = medians(args, (bench, {}), (bench, {"ranks": 2}))
            ratios.append(one["seconds"] / two["seconds"])
            outcome = " against ".join(dict.fromkeys(run["note"].rpartition("; ")[2] for run in (one, two)))
            print(
                f"| `{name}` | {one['seconds']:.3g} | {two['seconds']:.3g} | {ratios[-1]:.2f} | {outcome} |"
            )
    if ratios:
        print(f"\nGeometric mean {statistics.geometric_mean(ratios):.2f}, least {min(ratios):.2f}.")


def messages(args):
    print("\n| run | ranks | collectives in all | of those, a step | kB sent a step | kB in all |")
    print("|---|--:|--:|--:|--:|--:|")
    for ranks in (2, 8, 64):
        print(launch("benchmarks.messages", ranks).stdout, end="")


def bandwidth(args):
    print("\n| ranks | axpy, GB/s | Lanczos on 100³, GB/s | share |\n|--:|--:|--:|--:|")
    for ranks in (1, 2):
        print(launch("benchmarks.bandwidth", ranks).stdout, end="")


ON_GRIDS = square, vectors, threads, shuffled, cubes, huge
ON_GRAPHS = graph, peaks, huge_graph, balance, one_rank
ROWS = {f.__name__: f for f in (*ON_GRIDS, field, messages, bandwidth, *ON_GRAPHS, resumed)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", help=f"some of {', '.join(ROWS)}; all by default")
    parser.add_argument("--data", type=Path, default=Path(), help="a folder that holds field/ and matrices/")
    parser.add_argument("--matrices", nargs="+", help="some of the field's; all by default")
    parser.add_argument("--runs", type=int, default=3, help="of each contender")
    parser.add_argument("--cap", type=float, default=60, help="seconds for a field matrix on one rank")
    args = parser.parse_args()
    if unknown := set(args.rows) - set(ROWS):
        parser.error(f"there are no rows named {unknown.pop()}")
    sys.stdout.reconfigure(line_buffering=True)
    if any(ROWS[name] in ON_GRIDS for name in args.rows or ROWS):
        print("| polar | first | seconds | GB | second | seconds | GB | first ÷ second | method |")
        print("|---|---|--:|--:|---|--:|--:|--:|---|")
    for name in args.rows or ROWS:
        ROWS[name](args)
