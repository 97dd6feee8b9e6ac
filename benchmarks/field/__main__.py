"""gmfdist with default flags beside hand-picked SciPy recipes: ``make bench-field DATA=FOLDER``.

Prints the tables of docs/field.md. Every contender runs alone, with one BLAS thread.
"""

import argparse
import json
import math
import sys
from functools import cached_property, partial
from pathlib import Path

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from threadpoolctl import threadpool_limits

from benchmarks.field import recipes, tables, trials
from benchmarks.field.matrices import HELD_OUT, LEAST_SIDE, catalogue
from gmfdist.backends.startup import start

LAMBDAS, VECTORS = (1e-2, 1e-3, 1e-4), 3
DENSE_SIDES, MOST_KAPPA = (1000, 5000), 1e6
RIVALS_CAP = 1.5
"""Times our slower engine. A rival that takes longer is credited with that time."""


def relative(y, exact):
    return float(np.linalg.norm(y - exact) / np.linalg.norm(exact))


def best_recipe(order, A, lam, b, cap, known):
    """Its name and seconds. A factorization takes as long for any λ, so ``known`` keeps that."""
    rival, best = "capped", max(cap, tables.FLOOR)
    for recipe in filter(recipes.Occupied(A).can, order):
        seconds, tried = known.get(recipe, (None, 0))
        if recipe == "lsqr" or (seconds is None and tried < best):
            seconds = trials.seconds(partial(recipes.tikhonov, recipe, A, lam, b), best)
            known[recipe] = seconds, best
        if seconds and seconds <= best:
            rival, best = recipe, seconds
    return rival, best


class Subject:
    """One matrix, in both orientations. Each run gives a record."""

    def __init__(self, name, A, args):
        self.name, self.A, self.args = name, A, args
        self.top = float(sla.svds(A, 1, v0=np.linspace(1, 2, min(A.shape)), return_singular_vectors=False)[0])
        self.side = recipes.Occupied(A).T.shape[1]

    def orientations(self):
        for turned, A in enumerate([self.A, sp.csr_array(self.A.conj().T)][: self.args.orientations]):
            yield turned, A, np.random.default_rng(turned).standard_normal((VECTORS, A.shape[1]))

    def _ours(self, A, f, vectors, cap):
        return {engine: trials.ours(A, f, vectors, engine, cap) for engine in self.args.engines}

    def _records(self, runs, cap, exact, **common):
        """``exact`` holds an answer, and the doubt of it, for each vector that can be checked."""
        common |= {"matrix": self.name, "held_out": self.name in HELD_OUT}
        for engine, found in runs.items():
            if not found:
                yield common | {"engine": engine, "seconds": cap, "converged": False, "reason": "capped"}
            for j, (seconds, result) in enumerate(found):
                record = {name: getattr(result, name) for name in tables.FIELDS}
                if j < len(exact):
                    record |= {"error": relative(result.y, exact[j][0]), "doubt": float(exact[j][1])}
                yield common | record | {"engine": engine, "seconds": seconds}

    def tikhonov(self):
        for turned, A, vectors in self.orientations():
            known = {}
            for share in sorted(self.args.lambdas):
                lam, cap = share * self.top, self.args.cap
                runs = self._ours(A, f"tikhonov({lam!r})", vectors, cap)
                slowest = max(found[0][0] if found else cap for found in runs.values())
                factorized = any(found and found[0][1].factorizations for found in runs.values())
                order = ("dense", "splu", "lsqr")[
                    :: 1 if factorized else -1
                ]  # the likely winner caps the rest
                rival, best = best_recipe(order, A, lam, vectors[0], RIVALS_CAP * slowest, known)
                checker = self.factorizer if factorized else "lsqr"
                used = vectors[: max(map(len, runs.values()))]
                exact = [(y, 0) for y in recipes.exact_tikhonov(checker, A, lam, used)]
                facts = {"problem": "tikhonov", "case": [turned, share], "rival": rival, "against": best}
                yield from self._records(runs, cap, exact, **facts)

    @cached_property
    def factorizer(self):
        """The recipe for reference solutions: a sparse factor if that is quickly had, or else a dense one."""
        part = recipes.Occupied(self.A)
        dense = 1e-11 * self.side**3 if part.can("dense") else 30  # about its seconds
        if part.can("splu") and trials.seconds(lambda: bool(part.solver("splu", self.top)), dense):
            return "splu"
        if part.can("dense"):
            return "dense"
        return "augmented" if trials.seconds(lambda: bool(part.solver("augmented", self.top)), 60) else "lsqr"

    def _svd(self):
        """Its seconds, κ, and the answers for each orientation and power of σ."""
        seconds, factors = trials.timed(partial(recipes.svd, self.A), 0)
        answers = {
            (turned, power): [
                recipes.by_svd(factors[:: 1 - 2 * turned], power, b, A.shape[0]) for b in vectors
            ]
            for turned, A, vectors in self.orientations()
            for power in (0, -1)
        }
        return [(seconds, factors[1][0] / factors[1][-1], answers)]

    def polar(self):
        check, cap = not self.args.unchecked, self.args.cap
        seconds, kappa, answers = None, math.inf, {}
        if DENSE_SIDES[0] <= self.side <= DENSE_SIDES[1] and check:
            seconds, kappa, answers = trials.forked(self._svd)[0]
        dense = kappa <= MOST_KAPPA
        for turned, A, vectors in self.orientations():
            for f, power in [("polar", 0), ("pinv", -1)][: 1 + dense]:
                runs = self._ours(A, f, vectors[: self.args.vectors], cap)
                exact = [(y, recipes.EPS * kappa) for y in answers.get((turned, power), ())]
                if check and not exact and any(r.converged for found in runs.values() for _, r in found):
                    used = vectors[: max(map(len, runs.values()))]
                    exact = recipes.polar_by_arnoldi(self.factorizer, A, self.top, used)
                facts = {"problem": "dense" if dense else "polar", "case": [turned, f], "against": seconds}
                yield from self._records(runs, cap, exact, **facts)


def measured(args):
    start("petsc" if "petsc" in args.engines else "scipy")
    threadpool_limits(1)
    known = catalogue(args.data)
    if unknown := set(args.names) - set(known):
        sys.exit(f"there is no matrix named {unknown.pop()}")
    for name in args.names or known:
        if max((A := known[name]()).shape) >= LEAST_SIDE:
            subject = Subject(name, A, args)
            for problem in args.problems:
                print(f"{name}: {problem}", file=sys.stderr, flush=True)
                yield from getattr(subject, problem)()


def main():
    def words(kind=str):
        return lambda text: [kind(word) for word in text.split(",") if word]

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="some of the matrices; all by default")
    parser.add_argument("--data", type=Path, default=Path(), help="a folder that holds field/ and matrices/")
    parser.add_argument("--problems", type=words(), default="tikhonov,polar")
    parser.add_argument("--engines", type=words(), default="petsc,scipy")
    parser.add_argument("--lambdas", type=words(float), default=LAMBDAS, help="as shares of σmax")
    parser.add_argument("--orientations", type=int, choices=(1, 2), default=2)
    parser.add_argument("--vectors", type=int, choices=(1, 2, 3), default=VECTORS, help="for polar and pinv")
    parser.add_argument("--cap", type=float, default=120, help="seconds for one run of gmfdist")
    parser.add_argument("--unchecked", action="store_true", help="only time polar, as for --before")
    parser.add_argument("--save", type=Path, help="append each record to this file")
    parser.add_argument("--load", type=Path, nargs="+", help="print the tables of saved slices")
    parser.add_argument("--before", type=Path, help="records of another version, to compare polar with")
    args = parser.parse_args()

    def read(path):
        return [json.loads(line) for line in path.read_text().splitlines()]

    records = [record for path in args.load or () for record in read(path)]
    for record in () if args.load else measured(args):
        records.append(record)
        if args.save:
            with args.save.open("a") as file:
                print(json.dumps(record), file=file)
    return tables.show(records, read(args.before) if args.before else [])


if __name__ == "__main__":
    sys.exit(main())
