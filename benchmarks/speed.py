"""gmfdist beside its peers: ``make bench``. Prints the tables of docs/performance.md.

Every contender runs alone, in a fresh process with one BLAS thread, and its answer is checked. Its time is
the best of a few runs; building or reading A and b is off the clock, and everything else is on it.
"""

import argparse
import sys
from pathlib import Path

from benchmarks.harness import RESTARTED, RESTARTS, Bench, present
from benchmarks.interior import INTERIOR
from benchmarks.many import MANY
from benchmarks.problems import FUNCTIONS, TOL

RIVALS_STEPS = 1200
"""After which a restarted method gives the L^(−1/2) b that it has, so that its error can be shown."""
TURNS = 3


def small(data):
    bench = Bench("polar, 50²", "grid", shape="50x50")
    bench.ours(on_scipy=False)
    bench.show("dense SVD", bench.trial("svd", repeats=1))


def cube(data):
    bench = Bench("polar, 64³", "grid", shape="64x64x64")
    bench.ours({"poles": "polynomial"}, {"recurrence": "two-pass"})
    bench.show("baseline", bench.trial("baseline"))
    bench.restarted(cap=20 * bench.auto["seconds"])


def square(data):
    bench = Bench("polar, 500²", "grid", shape="500x500")
    bench.ours({"poles": "-4e-4,-0.12,inf"}, {"poles": "-2e-3,inf"}, {"poles": "-2e-4,-8e-3,-0.4,inf"})
    baseline = bench.trial("baseline")
    bench.show("baseline", baseline)
    bench.restarted(cap=21 * bench.auto["seconds"])

    bench = Bench("the same, 32 vectors", "grid", shape="500x500", vectors=32)
    bench.ours({"poles": "zolotarev:6"}, {"poles": "zolotarev:16", "interval": "0.0088,2.83"})
    bench.show("32 × the baseline", baseline, factor=32)


def large(data):
    bench = Bench("polar, 1000²", "grid", shape="1000x1000")
    bench.ours({"poles": "-1e-4,-0.06,inf"}, {"poles": "-5e-5,-3e-3,-0.25,inf"})
    bench.show("baseline", bench.trial("baseline"))


def strip(data):
    bench = Bench("polar, 4000×64", "grid", shape="4000x64:fixed,free")
    bench.ours({"poles": "-2e-6,-4e-4,-0.1,inf"}, {"poles": "-1e-6,-7e-5,-4e-3,-0.3,inf"})
    bench.show("baseline", bench.trial("baseline"))


def functions(data):
    bench = Bench(f"{len(FUNCTIONS)} functions, 500²", "grid", shape="500x500", functions=list(FUNCTIONS))
    bench.ours({"poles": "-2e-4,-8e-3,-0.4,inf"})
    alone = {name: Bench(name, "grid", shape="500x500", functions=[name]) for name in FUNCTIONS}
    slowest = max(alone, key=lambda name: alone[name].trial(repeats=1)["seconds"])
    bench.show(f"the slowest alone, `{slowest}`", alone[slowest].trial())


def public(data):
    if not present(data / "matrices"):
        return
    bench = Bench("sinh, `soc-Slashdot0902`", "sinh", file=str(data / "matrices/soc-Slashdot0902.txt.gz"))
    bench.ours({"poles": "polynomial"}, {"interval": "0,135"})
    bench.show("`expm_multiply`", bench.trial("expm"))
    for name, file in (("lp_ken_18", "lp_ken_18.mat"), ("illc1033", "illc1033.mtx.gz")):
        bench = Bench(f"Tikhonov, `{name}`", "tikhonov", file=str(data / "matrices" / file))
        bench.ours({"poles": "polynomial"}, {"poles": "own"})
        bench.show("`lsqr`", bench.trial("lsqr"))


def inverse_root(data):
    for title, shape in (("500²", "500x500"), ("4000×64", "4000x64:fixed,free")):
        bench, polar = (Bench(f"L^(−1/2), {title}", kind, shape=shape) for kind in ("inverse_root", "grid"))
        # These two are close, so they take turns.
        turns = [(bench.trial(), polar.trial()) for _ in range(TURNS)]
        bench.auto, theirs = (min(runs, key=lambda run: run["seconds"]) for runs in zip(*turns, strict=True))
        bench.show("**gmfdist**", bench.auto)
        bench.show("gmfdist's polar factor of the gradient", theirs)
        for peer, who in RESTARTED.items():
            bench.show(who, bench.trial(peer, repeats=0, restart=RESTARTS[1], steps=RIVALS_STEPS))


def _exponential(bench):
    bench.ours(on_scipy=False)
    cap = 25 * bench.auto["seconds"]
    ways = [(restart, method) for restart in RESTARTS[:2] for method in ("krylov", "expokit")]
    runs = [
        bench.trial("mfn_exp", cap=cap, repeats=1, restart=restart, method=method) for restart, method in ways
    ]
    bench.show("SLEPc MFN", min(runs, key=lambda run: (run["error"] > TOL, run["seconds"])))
    bench.show("`expm_multiply`", bench.trial("expm", cap=cap, repeats=1))


def exponential(data):
    graph = data / "field/usroads.mat"
    for exponent in (2, 4, 6):
        _exponential(
            Bench(f"exp(−tL), 500², t‖L‖ = 1e{exponent}", "heat", shape="500x500", time=10.0**exponent)
        )
    for exponent in (2, 4, 6) if present(graph) else ():
        title = f"exp(−tL), `usroads`, t‖L‖ = 1e{exponent}"
        _exponential(Bench(title, "graph_heat", file=str(graph), time=10.0**exponent))
    _exponential(Bench("exp(−itH), 500², t‖H‖ = 100", "schrodinger", shape="500x500", time=100.0))


def stiffness(data):
    for file in filter(present, (data / "matrices/bcsstk13.mtx.gz", data / "field/bcsstk16.mtx.gz")):
        Bench(f"√A, `{file.name.split('.')[0]}`", "root", file=str(file)).ours()


GENERALIZED = small, cube, square, large, strip, functions, public
ROWS = {
    rows.__name__: rows for rows in (*GENERALIZED, inverse_root, exponential, stiffness, *INTERIOR, *MANY)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", help=f"some of {', '.join(ROWS)}; all by default")
    parser.add_argument("--data", type=Path, default=Path(), help="a folder that holds matrices/ and field/")
    args = parser.parse_args()
    if unknown := set(args.rows) - set(ROWS):
        parser.error(f"there are no rows named {unknown.pop()}")
    sys.stdout.reconfigure(line_buffering=True)
    print("| problem | contender | seconds | ÷ gmfdist | error | method |\n|---|---|--:|--:|--:|---|")
    for name in args.rows or ROWS:
        ROWS[name](args.data)
