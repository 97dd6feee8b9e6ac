"""The program that ``gmfdist doctor`` launches: each rank solves a test problem and says what it runs on."""

from __future__ import annotations

import json
import sys
from typing import Any

import numpy as np

from gmfdist.backends.startup import limit_threads, start, start_petsc
from gmfdist.options import Options
from gmfdist.parallel import Comm
from gmfdist.parallel.rowblock import RowBlock

FOUND = "gmfdist: found "  # This precedes each rank's JSON in the output.
_TOL = 1e-8
_SIDE = 20  # The grid has so many points a side, enough for BLAS and the direct solvers to use threads.
_PACKAGES = ("mumps", "superlu_dist", "cholmod", "umfpack", "mkl_pardiso", "mkl_cpardiso", "hypre")


def _petsc_facts() -> dict[str, str]:
    from mpi4py import MPI
    from petsc4py import PETSc
    from slepc4py import SLEPc

    from gmfdist.backends.petsc import has

    petsc, slepc = (".".join(map(str, library.Sys.getVersion())) for library in (PETSc, SLEPc))
    present = [name for name in _PACKAGES if has(name)]
    return {
        "PETSc": f"{petsc} with SLEPc {slepc}, {np.dtype(PETSc.ScalarType).name}",
        "indices": f"{8 * np.dtype(PETSc.IntType).itemsize}-bit",
        "solvers": ", ".join([*present, "PETSc's own"]) + ("" if "mumps" in present else "; no MUMPS"),
        "MPI": MPI.Get_library_version().strip("\0 ").splitlines()[0].partition(",")[0].expandtabs(1),
    }


def _blas(engine: str, pools: list[dict[str, Any]]) -> str:
    """Return a line for each BLAS that is loaded, and a warning if a tuned one seems to be missing.

    Wheels of NumPy and SciPy bring their own BLAS, so a fast one there says nothing of PETSc's.
    """
    found = [library for library in pools if library["user_api"] == "blas"]
    lines = [f"{library['internal_api']} {library['version']} ({library['filepath']})" for library in found]
    if all(".libs/" in library["filepath"] for library in found) and (engine == "petsc" or not found):
        lines.append("no tuned system BLAS was recognised: the reference one makes factorizations slow")
    return "\n".join(lines)


def _laplacian() -> tuple[Any, np.ndarray, np.ndarray]:
    """Return the Laplacian L of a cubic grid, a vector b, and √L b by the sine transform."""
    import scipy.sparse as sp
    from scipy.fft import dstn

    line = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (_SIDE, _SIDE))
    along = 4 * np.sin(np.pi / 2 * np.arange(1, _SIDE + 1) / (_SIDE + 1)) ** 2
    eigenvalues = along[:, None, None] + along[:, None] + along
    b = np.cos(np.arange(_SIDE**3) ** 2.0).reshape(eigenvalues.shape)
    exact = dstn(np.sqrt(eigenvalues) * dstn(b, 1, norm="ortho"), 1, norm="ortho")
    return sp.csr_array(sp.kronsum(sp.kronsum(line, line), line)), b.ravel(), exact.ravel()


def _error(engine: str, comm: Comm) -> float:
    """Return the largest relative error over the kinds of shifted solver that a run may use."""
    from gmfdist.functions import parse_function
    from gmfdist.workspace.formulation import make_backend
    from gmfdist.workspace.workspace import Workspace

    L, b, exact = _laplacian()
    rows = comm.share(len(b))
    block = RowBlock(L[rows.start : rows.stop], L.shape, rows.start, comm)
    trials = [{"solver": "iterative", "poles": "-1"}]
    if make_backend(engine, comm).direct:  # A definite shift and a complex one go to different packages.
        trials.append({"solver": "direct", "poles": "-1,-1+1j,-1-1j"})
    errors = []
    for how in trials:
        options = Options.parse({"engine": engine, "tol": _TOL, "eigen": True, **how})
        with Workspace(block, options) as workspace:
            y = workspace.evaluate([parse_function("sqrt")], b[workspace.inputs, None]).y[:, 0]
            errors.append(comm.sum(np.sum(np.abs(y - exact[workspace.outputs]) ** 2)))
    return float(np.sqrt(np.max(errors)) / np.linalg.norm(exact))


def _run(engine: str) -> int:
    from threadpoolctl import threadpool_info

    # Not `start`, which would refuse the very mismatch that the doctor wants to see.
    comm = start_petsc() if engine == "petsc" else start(engine)[1]
    limit_threads(comm)
    error = _error(engine, comm)
    facts = (
        _petsc_facts() if engine == "petsc" else {"indices": "32- or 64-bit", "solvers": "SciPy's SuperLU"}
    )
    pools = threadpool_info()
    found = {
        "size": comm.size,
        "error": error,
        "tol": _TOL,
        "threads": max((pool["num_threads"] for pool in pools), default=1),
        "facts": {**facts, "BLAS": _blas(engine, pools)},
    }
    for line in comm.allgather(FOUND + json.dumps(found)):
        if comm.rank == 0:
            print(line, flush=True)
    return 0


if __name__ == "__main__":
    from gmfdist.cli import exit_code

    sys.exit(exit_code(lambda: _run(sys.argv[1])))
