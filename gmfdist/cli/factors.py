"""``gmfdist factors``: compute f◇(A) as U diag(values) Vᴴ, from the leading singular triplets."""

from __future__ import annotations

import argparse
import time
from pathlib import Path

import numpy as np

from gmfdist import io
from gmfdist.applications.low_rank import Factors, factors_of
from gmfdist.cli import common
from gmfdist.display.words import printable, verdict
from gmfdist.functions import parse_function
from gmfdist.options import FactorKeywords, Keywords, whole
from gmfdist.parallel import Comm
from gmfdist.reporting.report import build_report, number
from gmfdist.workspace.workspace import Workspace

EXAMPLES = """examples:
  gmfdist factors --matrix A.mtx --rank 20 --out svd.npy           the truncated SVD
  gmfdist factors --matrix A.mtx --function "soft(2.5)" --out low.csv    every triplet above a threshold

--out NAME.EXT writes three files: NAME-U.EXT and NAME-V.EXT, with a column for each triplet, and
NAME-values.EXT, with f(σ) and σ. The tolerance holds for U diag(values) Vᴴ, in the 2-norm.

exit: 0 converged; 2 bad input, nothing written; 3 not converged, best result written; 1 anything else"""
_SHOWN = 10  # The summary lists so many triplets.


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = EXAMPLES
    add = parser.add_argument
    add("--matrix", required=True, metavar="SOURCE", help=common.MATRIX_HELP)
    add("--function", default="z", metavar="F", help="a name or an expression in z (default z)")
    add(
        "--rank", metavar="K", help="keep only the K leading triplets; needed unless f is 0 below a threshold"
    )
    add("--out", metavar="FILE", help="the name of three files, as .npy, .mtx, .csv, .txt, .h5 or .petsc")
    add("--report", metavar="FILE", help="a JSON report; - for standard output")
    common.add_reading(parser)
    common.add_options(
        parser, without=Keywords.__annotations__.keys() - FactorKeywords.__annotations__.keys()
    )


def _paths(out: str | None) -> dict[str, str]:
    if out is None:
        return {}
    path = Path(out)
    return {part: str(path.parent / f"{path.stem}-{part}{path.suffix}") for part in ("U", "V", "values")}


def _write(paths: dict[str, str], found: Factors, matrix: io.MatrixFile, transpose: bool, comm: Comm) -> None:
    """Write the three files. Not every format can be empty, so zeros stand in if there is no triplet."""
    A, count = matrix.block, max(len(found.values), 1)
    sides = [(A.rows, A.shape[0], matrix.own_row_labels), (A.columns, A.shape[1], matrix.own_column_labels)]
    vectors = {"U": found.U, "V": found.Vh.conj().T}
    if transpose:
        sides.reverse()
    for (name, local), (part, length, labels) in zip(vectors.items(), sides, strict=True):
        names = [f"{name.lower()}{k}" for k in range(count)]
        padded = np.pad(local, ((0, 0), (0, count - local.shape[1])))
        io.write_vectors(paths[name], padded, part, length, comm, labels=labels, names=names)
    part = range(count * bool(comm.rank), count)  # Rank 0 writes them all.
    table = np.column_stack([found.values, found.singular_values])
    table = np.pad(table, ((0, count - len(table)), (0, 0)))[: len(part)]
    io.write_vectors(paths["values"], table, part, count, comm, names=["value", "singular_value"])


def _summary(found: Factors, saved: bool) -> str:
    result, (m, n), rank = found.result, found.result.shape, len(found.values)
    name = printable(result.results[0].function)
    shown = zip(found.singular_values[:_SHOWN], found.values, strict=False)
    lines = [
        f"the factors of f◇({'Aᴴ' if result.transpose else 'A'}), A {m}×{n}; {common.effort(result)}",
        f"  {name}: {verdict(found.converged)}, rank {rank}, error bound {found.error_bound:.1e}",
        *(f"  σ = {sigma:.8g}: {value:.8g}" for sigma, value in shown),
    ]
    if rank > _SHOWN:
        lines.append(f"  and {rank - _SHOWN:,} more" + ("" if saved else ": give --out FILE to save them"))
    return "\n".join(lines)


def execute(args: argparse.Namespace) -> int:
    f, rank = parse_function(args.function), None if args.rank is None else whole("--rank", args.rank, 1)
    options, comm = common.begin(args)
    paths = _paths(args.out)
    for path in paths.values() or [None]:
        common.check_outputs(comm, {"--out": path, "--report": args.report}, (args.matrix,))
    began = time.perf_counter()
    matrix = common.read_for(options, args.matrix, vars(args), comm)
    seconds = {"read": time.perf_counter() - began}
    with (
        common.computing(args, comm) as progress,
        Workspace(matrix.block, options, progress, gram_only=True, consume=True) as workspace,
    ):
        found = factors_of(workspace, f, rank)
    with common.writing(args, comm, len(found.values) * sum(matrix.block.shape), seconds):
        if paths:
            _write(paths, found, matrix, options.transpose, comm)
    facts = {
        "values": list(map(number, found.values.tolist())),
        "singular_values": found.singular_values.tolist(),
    }
    common.write_report(
        comm, args.report, {**build_report(found.result, args.matrix, None, seconds), "factors": facts}
    )
    common.show(comm, args, _summary(found, bool(paths)), found.result)
    return common.conclude(comm, found.result)
