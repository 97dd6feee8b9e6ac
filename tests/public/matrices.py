"""`gmfdist run` on public matrices, against a dense SVD: ``make check-matrices DATA=FOLDER``.

FOLDER holds matrices/, with files of the SuiteSparse and Matrix Market collections that are not ours to ship.
"""

import json
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse as sp

from gmfdist.parallel.random_vectors import gaussian
from tests.launch import gmfdist

TOL, MOST_COLUMNS = 1e-8, 3000
WITH_RIGHT_HAND_SIDE = ("illc1033", "well1850")
MATRICES_AT_ONCE = 2  # most of a small run is start-up on one core, and CI has two


class Oracle:
    """Two SVDs, of A and of a permuted copy. Their disagreement shows how far either can be believed."""

    def __init__(self, A):
        rows, columns = (np.random.default_rng(0).permutation(n) for n in A.shape)
        U, sigma, Vh = np.linalg.svd(A[rows][:, columns], full_matrices=False)
        self.svds = [
            np.linalg.svd(A, full_matrices=False),
            (U[rows.argsort()], sigma, Vh[:, columns.argsort()]),
        ]
        self.top, self.rank = sigma[0], int(np.sum(sigma > max(A.shape) * np.finfo(float).eps * sigma[0]))
        self.kappa = self.top / sigma[self.rank - 1]
        lam = float(1e-4 * self.top)
        self.functions = {"sqrt": np.sqrt, "polar": np.ones_like, "pinv": np.reciprocal}
        self.functions[f"tikhonov({lam!r})"] = lambda z: z / (z**2 + lam**2)

    def distances(self, y, name, b, transpose):
        """From y to the first answer, and from the second to the first."""
        r, answers = self.rank, []
        for U, sigma, Vh in self.svds:
            left, right = (Vh[:r].conj().T, U[:, :r].conj().T) if transpose else (U[:, :r], Vh[:r])
            answers.append(left @ (self.functions[name](sigma[:r]) * (right @ b)))
        return [np.linalg.norm(other - answers[0]) / np.linalg.norm(answers[0]) for other in (y, answers[1])]


@dataclass
class Outcome:
    function: str
    converged: bool
    error: float
    doubt: float

    @property
    def judged(self):
        return self.doubt <= TOL / 10

    @property
    def wrong(self):
        return self.converged and not self.error <= TOL + (0 if self.judged else 3 * self.doubt)


def run(path, oracle, names, ranks, rhs=None):
    """``ranks=None`` is the SciPy backend."""
    words = ["run", "--matrix", path, *(word for name in names for word in ("--function", name))]
    words += ["--vector", rhs, "--transpose"] if rhs else ["--vector", "random:0"]
    words += [] if ranks else ["--engine", "scipy"]
    with tempfile.TemporaryDirectory() as folder:
        done = gmfdist(*words, "--out", "y.npy", "--report", "-", ranks=ranks, cwd=folder, timeout=300)
        if done.returncode not in (0, 3):
            sys.exit(f"{path.name} ended with {done.returncode}:\n{done.stderr}")
        y, report = np.load(Path(folder, "y.npy")), json.loads(done.stdout)
    b = scipy.io.mmread(rhs).ravel() if rhs else gaussian(0, range(report["shape"][1]))
    return [
        Outcome(name.split("(")[0], entry["converged"], *oracle.distances(column, name, b, bool(rhs)))
        for name, entry, column in zip(names, report["results"], y.reshape(len(y), -1).T, strict=True)
    ]


def check(path, singly, briefly):
    """The matrix's row of the table, and whether it passed."""
    A = sp.coo_array(scipy.io.mmread(path)).toarray()
    oracle, name = Oracle(A), path.name.split(".")[0]
    groups = [[name] for name in oracle.functions] if singly else [list(oracle.functions)]
    launches = [(1, None), (None, None), (3, None)]
    if name in (*WITH_RIGHT_HAND_SIDE, "orsirr_1"):
        launches.append((2, None))
    if name in WITH_RIGHT_HAND_SIDE:
        launches += [(ranks, path.with_name(f"{name}_rhs1.mtx.gz")) for ranks in (None, 2)]
    outcomes = []
    for launch in launches:
        lost = {o.function for o in outcomes if briefly and not o.converged}
        for names in filter(None, ([name for name in names if name not in lost] for names in groups)):
            outcomes += run(path, oracle, names, *launch)
    converged = [o for o in outcomes if o.converged]
    missed = ", ".join(dict.fromkeys(o.function for o in outcomes if not o.converged))
    row = (
        f"| `{name}` | {A.shape[0]}×{A.shape[1]} | {oracle.rank} | {oracle.kappa:.1e} | "
        f"{len(converged)} of {len(outcomes)} | {sum(not o.judged for o in converged)} | "
        f"{max((o.error for o in converged if o.judged), default=np.nan):.1e} | {missed} |"
    )
    return row, not any(o.wrong for o in outcomes) and not (missed and oracle.kappa <= 1e6)


def main():
    folder = Path(sys.argv[1]).resolve() / "matrices"
    paths = [path for path in sorted(folder.glob("*.mtx*")) if 1 < scipy.io.mminfo(path)[1] <= MOST_COLUMNS]
    if not paths:
        sys.exit("give DATA=FOLDER, where FOLDER/matrices holds Matrix Market files")
    print("| matrix | shape | rank | κ | converged | not judged | largest error | not converged |")
    print("|---" * 8 + "|")
    singly = "--singly" in sys.argv[2:]  # a run for each function, where one run serves all four
    briefly = "--briefly" in sys.argv[2:]  # a function that is out of reach, which is slow to say, runs once
    failed = []
    with ThreadPoolExecutor(MATRICES_AT_ONCE) as pool:
        for path, (row, passed) in zip(
            paths, pool.map(lambda p: check(p, singly, briefly), paths), strict=True
        ):
            print(row, flush=True)
            if not passed:
                failed.append(path.name)
    sys.exit(f"failed: {', '.join(failed)}" if failed else 0)


if __name__ == "__main__":
    main()
