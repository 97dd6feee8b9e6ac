"""The program that ``gmfdist doctor`` launches: each rank solves a small problem and says what it runs on."""

from __future__ import annotations

import json
import sys

import numpy as np

from gmfdist.engines.startup import start, start_petsc
from gmfdist.options import Options
from gmfdist.parallel import Comm
from gmfdist.parallel.rowblock import RowBlock

FOUND = "gmfdist: found "
_TOL = 1e-8
_PACKAGES = ("mumps", "superlu_dist", "suitesparse", "mkl_pardiso", "mkl_cpardiso", "hypre")


def _petsc_facts() -> dict[str, str]:
    from mpi4py import MPI
    from petsc4py import PETSc
    from slepc4py import SLEPc

    petsc, slepc = (".".join(map(str, library.Sys.getVersion())) for library in (PETSc, SLEPc))
    present = [name for name in _PACKAGES if PETSc.Sys.hasExternalPackage(name)]
    return {
        "PETSc": f"{petsc} with SLEPc {slepc}, {np.dtype(PETSc.ScalarType).name}",
        "indices": f"{8 * np.dtype(PETSc.IntType).itemsize}-bit",
        "solvers": ", ".join([*present, "PETSc's own"]) + ("" if "mumps" in present else "; no MUMPS"),
        "MPI": MPI.Get_library_version().strip("\0 ").splitlines()[0].partition(",")[0].expandtabs(1),
    }


def _blas(engine: str) -> str:
    """Wheels of NumPy and SciPy bring their own, so a fast one there says nothing of PETSc's."""
    from threadpoolctl import threadpool_info

    found = [library for library in threadpool_info() if library["user_api"] == "blas"]
    lines = [f"{library['internal_api']} {library['version']} ({library['filepath']})" for library in found]
    if all(".libs/" in library["filepath"] for library in found) and (engine == "petsc" or not found):
        lines.append("no tuned system BLAS was recognised: the reference one makes factorizations slow")
    return "\n".join(lines)


def _error(engine: str, comm: Comm) -> float:
    import scipy.sparse

    from gmfdist.evaluation.general import GramEvaluator
    from gmfdist.functions import parse_function

    A = np.eye(41, 40) - np.eye(41, 40, -1)
    b = np.cos(np.arange(40.0) ** 2)
    U, sigma, Vh = np.linalg.svd(A, full_matrices=False)
    exact = U @ (np.sqrt(sigma) * (Vh @ b))
    rows = comm.share(len(A))
    block = RowBlock(scipy.sparse.csr_array(A[rows]), (41, 40), rows.start, comm)
    options = Options.parse({"engine": engine, "tol": _TOL, "poles": "shift-invert"})
    with GramEvaluator(block, options) as evaluator:
        y = evaluator.evaluate([parse_function("sqrt")], b[evaluator.inputs, None]).y[:, 0]
        squares = comm.sum(np.sum(np.abs(y - exact[evaluator.outputs]) ** 2))
    return float(np.sqrt(squares) / np.linalg.norm(exact))


def _run(engine: str) -> int:
    # Not `start`, which would refuse the very mismatch that the doctor wants to see.
    comm = start_petsc() if engine == "petsc" else start(engine)[1]
    error = _error(engine, comm)
    facts = (
        _petsc_facts() if engine == "petsc" else {"indices": "32- or 64-bit", "solvers": "SciPy's SuperLU"}
    )
    found = {"size": comm.size, "error": error, "tol": _TOL, "facts": {**facts, "BLAS": _blas(engine)}}
    for line in comm.allgather(FOUND + json.dumps(found)):
        if comm.rank == 0:
            print(line, flush=True)
    return 0


if __name__ == "__main__":
    from gmfdist.cli import exit_code

    sys.exit(exit_code(lambda: _run(sys.argv[1])))
