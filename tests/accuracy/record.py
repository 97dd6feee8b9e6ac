"""Record what gmfdist does on about a hundred varied cases, and compare two such records.

`python -m tests.accuracy.record FILE` writes the record if FILE does not exist, and otherwise lists every
case whose method, steps, factorizations or digits differ from it. It is meant for changes that should move
nothing, or little. Expected values never come from it: the sweeps check the answers.
"""

import argparse
import hashlib
import json
import sys
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import gmfdist
from gmfdist.io import gallery
from tests.accuracy import hermitian
from tests.accuracy.generate import generate
from tests.oracle import gaussian


def _generated(make, seed):
    case = make(seed, longest=3000)
    arguments, options = case.arguments
    result = gmfdist.apply(case.A, *arguments, **options)
    return result, result.y


def _gradient(shape):
    return gallery.problem(f"gallery:gradient:{shape}").block().local


def _laplacian(shape):
    return sp.csr_array(_gradient(shape).T @ _gradient(shape))


def _graph(nodes):
    rng = np.random.default_rng(0)
    ends = (nodes * rng.random((2, 6 * nodes)) ** 3).astype(int)
    return sp.csr_array((np.ones(6 * nodes), tuple(ends)), (nodes, nodes)).sign()


def _applied(A, f, vectors=1, **options):
    result = gmfdist.apply(A, f, gaussian(A.shape[not options.get("transpose")], vectors), **options)
    return result, result.y


def _field(found, name):
    return found.result, getattr(found, name)


def _ranked(*arguments, **options):
    found = gmfdist.network(*arguments, **options)
    return found.result, found.hub.values


def _regularized(A, **options):
    return _field(
        gmfdist.regularize(A, A @ gaussian(A.shape[1]) + gaussian(A.shape[0])[::-1], **options), "x"
    )


CASES = {
    **{f"general {seed}": partial(_generated, generate, seed) for seed in range(50)},
    **{f"Hermitian {seed}": partial(_generated, hermitian.generate, seed) for seed in range(26)},
    "polar, square": lambda: _applied(_gradient("200x200"), "polar"),
    "polar, cube": lambda: _applied(_gradient("24x24x24"), "polar"),
    "polar, strip, 12 vectors": lambda: _applied(_gradient("1000x8:fixed,free"), "polar", 12),
    "pinv, null space": lambda: _applied(_gradient("900x8:free"), "pinv", transpose=True),
    "pinv, operator": lambda: _applied(aslinearoperator(_gradient("40x40")), "pinv"),
    "sinh, graph": lambda: _applied(_graph(20_000), "sinh"),
    "threshold": lambda: _applied(_gradient("30x30"), "soft(1)"),
    "Tikhonov, strip": lambda: _applied(_gradient("2000x8"), "tikhonov(1e-3)"),
    "Tikhonov, cube": lambda: _applied(_gradient("20x20x20"), "tikhonov(1e-3)"),
    "named poles": lambda: _applied(_gradient("60x60"), "sqrt", poles="eds"),
    "semidefinite": lambda: _applied(_laplacian("100x100"), "sqrt"),
    "inverse root": lambda: _applied(_laplacian("150x150"), "z^-0.5", eigen=True),
    "heat": lambda: _applied(_laplacian("150x150"), "exp(-1000*z)", eigen=True),
    "Fermi": lambda: _applied(_laplacian("60x60"), "1/(1+exp(20*(z-4)))", eigen=True),
    "nuclear norm": lambda: _field(gmfdist.trace(_gradient("100x100"), "z"), "value"),
    "determinant": lambda: _field(gmfdist.trace(_laplacian("80x80"), "log", eigen=True, tol=1e-6), "value"),
    "inverse trace": lambda: _field(gmfdist.trace(_laplacian("60x60"), "1/z", eigen=True), "value"),
    "trace, graph": lambda: _field(gmfdist.trace(_graph(5000), "log(1+z)"), "value"),
    "variances": lambda: _field(gmfdist.diagonal(_gradient("25x25"), "1/(1+z)"), "values"),
    "sampled diagonal": lambda: _field(gmfdist.diagonal(_gradient("60x60"), "exp(-z/8)", tol=0.1), "values"),
    "communicability": lambda: _ranked(_graph(5000), "resolvent"),
    "centrality": lambda: _ranked(_graph(3000), "cosh", "auto"),
    "discrepancy": lambda: _regularized(_gradient("40x40"), noise=55.0),
    "GCV": lambda: _regularized(_gradient("40x40")),
}


def observe(name):
    """Return what the record holds of one case, and the processor time that it took."""
    began = time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result, values = CASES[name]()
    facts = {
        "reason": str(result.reason),
        "lower end": str(result.lower_end),
        "recurrence": result.recurrence,
        "solver": result.solver,
        "steps": result.steps,
        "factorizations": result.factorizations,
        **{name: int(count) for name, count in result.counts.items()},
        "digits": hashlib.sha256(np.ascontiguousarray(values).tobytes()).hexdigest()[:8],
        "bound": result.error_bound,
    }
    return {"facts": facts, "seconds": time.process_time() - began}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path)
    file, now = parser.parse_args().file, {name: observe(name) for name in CASES}
    if not file.exists():
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(json.dumps(now, indent=1))
        print(f"{len(now)} cases were recorded in {file}.")
        return 0
    before, changed = json.loads(file.read_text()), 0
    for name in (name for name in now if name in before):
        old, new = before[name]["facts"], now[name]["facts"]
        if moved := [f"{fact} {old[fact]} → {new[fact]}" for fact in new if old[fact] != new[fact]]:
            changed += 1
            print(f"{name}: {'; '.join(moved)}; {before[name]['seconds']:.2f} → {now[name]['seconds']:.2f} s")
    totals = (sum(case["seconds"] for case in record.values()) for record in (before, now))
    print(
        "{} of {} cases differ. They all took {:.1f} s, and now {:.1f} s.".format(changed, len(now), *totals)
    )
    return int(changed > 0)


if __name__ == "__main__":
    sys.exit(main())
