"""``gmfdist run``: compute y = f◇(A) b, or h(AᴴA) b, or the ordinary f(A) b."""

from __future__ import annotations

import argparse
import time

from gmfdist import io
from gmfdist.cli import common
from gmfdist.display.words import verdict
from gmfdist.errors import InputError
from gmfdist.functions import parse_function
from gmfdist.options import NO_GRAM
from gmfdist.reporting import plot
from gmfdist.reporting.report import build_report
from gmfdist.result import LowerEnd, Result
from gmfdist.workspace.workspace import Workspace

EXAMPLES = """examples:
  gmfdist run --matrix A.mtx --function sqrt --vector b.npy --out y.npy --report y.json
  gmfdist run --matrix A.mtx --function pinv --transpose --vector d.csv --out x.csv     least squares
  gmfdist run --matrix gallery:gradient:200x200 --function polar --function "log(1+z)"
  gmfdist run --matrix L.mtx --eigen --function "exp(-10*z)" --vector unit:0            expm(-10 L) b
  mpiexec -n 64 python -m gmfdist run --matrix A.petsc --function polar -- -gmf_ksp_view

b has one entry for each column of A, and y one for each row. pinv gives (A⁺)ᴴ b: the least-squares solution
A⁺ d, and the Tikhonov solution, need --transpose. Options after -- go to PETSc.

exit: 0 converged; 2 bad input, nothing written; 3 not converged, best result written; 1 anything else"""


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = EXAMPLES
    add = parser.add_argument
    add("--matrix", required=True, metavar="SOURCE", help=common.MATRIX_HELP)
    add(
        "--function",
        required=True,
        action="append",
        metavar="F",
        help="sqrt, polar, pinv, sinh, tikhonov(0.1), fermi(50, 0.3), … or an expression in z, such as "
        "phi(2, -0.1*z); repeat it for several",
    )
    add(
        "--vector",
        default="ones",
        metavar="SOURCE",
        help="a file of columns, ones (default), random:SEED, unit:I",
    )
    add(
        "--gram",
        action="store_true",
        help="compute h(AᴴA) b instead, for each function h of the eigenvalue z",
    )
    add("--out", metavar="FILE", help="y, as .npy, .mtx, .csv, .txt, .h5 or .petsc")
    add("--report", metavar="FILE", help="a JSON report; - for standard output")
    add("--plot", metavar="FILE", help="the bound against the step, and the poles against the spectrum")
    common.add_reading(parser, vector=True)
    common.add_options(parser)


def summary(result: Result) -> str:
    """Return the text that the command prints: what was computed, and a line for each result."""
    m, n = result.shape
    if result.eigen:
        formula = "f(A) b (over the eigenvalues)"
    elif result.of_gram:
        formula = "h(A Aᴴ) b" if result.transpose else "h(AᴴA) b"
    else:
        formula = "f◇(Aᴴ) b (transposed)" if result.transpose else "f◇(A) b (not transposed)"
    lines = [f"y = {formula}, A {m}×{n}; {common.effort(result)}"]
    several = any(entry.vector for entry in result.results)
    for entry in result.results:
        lines.append(
            f"  {entry.function}{f', vector {entry.vector}' * several}: "
            f"{verdict(entry.converged)} ({entry.reason}), {entry.steps} steps, "
            f"error bound {entry.error_bound:.1e}"
            + f" ({'end of the spectrum' if result.eigen else 'least singular value'} {entry.lower_end})"
            * (entry.lower_end != LowerEnd.NOT_NEEDED)
        )
    return common.abridged(lines)


def execute(args: argparse.Namespace) -> int:
    functions = [parse_function(text) for text in args.function]
    if args.gram and args.eigen:
        raise InputError(NO_GRAM)
    options, comm, matrix, began = common.begin_on_matrix(args)
    given = io.vectors_for(matrix, args.vector, args.vector_format, rows=options.transpose)
    common.note(comm, given.note)
    A, b = matrix.block, given.values
    seconds = {"read": time.perf_counter() - began}

    with (
        common.computing(args, comm) as progress,
        Workspace(A, options, progress, consume=True) as workspace,
    ):
        result = workspace.evaluate([], b, gram=functions) if args.gram else workspace.evaluate(functions, b)

    rows = options.transpose == args.gram
    length, part = (A.shape[0], A.rows) if rows else (A.shape[1], A.columns)
    with common.writing(args, comm, length * len(result.results), seconds):
        if args.out:
            y = result.y[:, 0] if len(result.results) == 1 else result.y
            ids, several = io.result_labels(matrix, given, rows), b.shape[1] > 1
            heads = [entry.function + f" {entry.vector}" * several for entry in result.results]
            names = heads if ids is not None and len(heads) > 1 else None
            io.write_vectors(args.out, y, part, length, comm, labels=ids, names=names)
    common.write_report(comm, args.report, build_report(result, args.matrix, args.vector, seconds))
    if args.plot:
        comm.once(plot.save_convergence, result, args.plot)
    unsaved = "\ny was not saved: give --out FILE" * (not args.out and not args.report)
    common.show(comm, args, summary(result) + unsaved, result)
    return common.conclude(comm, result)
