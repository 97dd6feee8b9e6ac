"""``gmfdist regularize``: compute a filtered solution of a noisy system A x ≈ d."""

from __future__ import annotations

import argparse
import time
from dataclasses import replace
from typing import Any

import numpy as np

from gmfdist import io
from gmfdist.applications import rules
from gmfdist.applications.choice import RULES
from gmfdist.applications.filters import ORDERS
from gmfdist.applications.regularization import check, sampling_of, solve
from gmfdist.applications.solutions import Solution, draw_choice
from gmfdist.applications.support import positive
from gmfdist.cli import common
from gmfdist.display.words import verdict
from gmfdist.errors import InputError
from gmfdist.options import whole
from gmfdist.parallel.norms import normalized
from gmfdist.reporting import plot
from gmfdist.reporting.report import build_report, figure
from gmfdist.workspace.workspace import Workspace

EXAMPLES = """examples:
  gmfdist regularize --matrix A.mtx --vector d.npy --noise 0.03 --out x.npy      ‖A x − d‖ = 0.03
  gmfdist regularize --matrix A.mtx --vector d.npy --out x.npy --plot gcv.png    λ by GCV
  gmfdist regularize --matrix A.mtx --vector d.npy --rule lcurve --filter cutoff --out x.npy
  gmfdist regularize --matrix A.mtx --vector d.npy --lambda 1e-3 --out x.npy
  gmfdist regularize --matrix A.mtx --vector d.npy --lambda 1e-4:1:20 --out path.npy     20 columns

d has one entry for each row of A, and x one for each column: this command transposes by itself.
Tikhonov's x minimises ‖A x − d‖² + λ² ‖x‖².

exit: 0 converged; 2 bad input, nothing written; 3 not converged or no λ meets the rule, best result written;
1 anything else"""
_MOST_LAMBDAS = 10_000  # A path FIRST:LAST:COUNT has at most so many λ.
_CHOSEN_BY = {"discrepancy": "the discrepancy principle", "gcv": "GCV", "lcurve": "the L-curve"}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = EXAMPLES
    add = parser.add_argument
    add("--matrix", required=True, metavar="SOURCE", help="a file, FILE:NAME, or gallery:NAME:ARGS")
    add("--vector", required=True, metavar="SOURCE", help="the data d; a column for each right-hand side")
    add(
        "--lambda",
        dest="lam",
        action="append",
        metavar="L",
        help="λ; for a path from one basis, repeat it, or write L1,L2,… or FIRST:LAST:COUNT (geometric)",
    )
    add(
        "--noise",
        metavar="E",
        help="the 2-norm of the noise in d, or E1,E2,… for its columns: choose λ so that ‖A x − d‖ = E",
    )
    add(
        "--rule",
        metavar="{" + ",".join(RULES) + "}",
        help="how λ is chosen (default: discrepancy with --noise, gcv without)",
    )
    add(
        "--filter",
        default="tikhonov",
        metavar="{" + ",".join(ORDERS) + "}",
        help="the factors σ²/(σ² + λ²), the default, or the smooth cut-off σ⁸/(σ⁸ + λ⁸)",
    )
    add("--lambda-range", metavar="LO,HI", help="where the rule looks (default: from σmax down, as needed)")
    add("--seed", default=0, metavar="S", help="of the estimated degrees of freedom, for GCV (default 0)")
    add("--probes", metavar="K", help="random vectors in that estimate (default: up to 8, by size)")
    add(
        "--out", metavar="FILE", help="x, as .npy, .mtx, .csv, .txt, .h5 or .petsc; a column for each λ and d"
    )
    add("--report", metavar="FILE", help="a JSON report, with the path; - for standard output")
    add("--plot", metavar="FILE", help="a picture of the choice, and the L-curve")
    common.add_reading(parser, vector=True)
    common.add_options(parser, without=("transpose", "eigen"))


def _lambdas(given: list[str] | None) -> Any:
    """Return the values of --lambda with each path expanded: a list, a single value, or None."""
    if given is None:
        return None
    lams: list[Any] = []
    for word in ",".join(given).split(","):
        match word.split(":"):
            case [single]:
                lams.append(single)
            case [first, last, count] if whole("the count of λ", count, 2) <= _MOST_LAMBDAS:
                lams += np.geomspace(positive("λ", first), positive("λ", last), int(count)).tolist()
            case _:
                raise InputError(
                    f"--lambda {word}: a path is FIRST:LAST:COUNT, with at most {_MOST_LAMBDAS} λ"
                )
    return lams if len(lams) > 1 else lams[0]


def _path(solution: Solution) -> list[dict[str, Any]]:
    """Return the report's row for each λ of the solution's path."""
    path = solution.path
    columns = {
        "lambda": path.lam,
        "residual": path.residual,
        "norm": path.norm,
        "error_bound": path.error_bound,
        "freedom": path.freedom,
    }
    if solution.rule == "gcv":
        columns["gcv"] = rules.gcv_values(path)
    if solution.rule == "lcurve":
        columns["curvature"] = rules.curvatures(path)
    return [
        {name: figure(value) for name, value in zip(columns, row, strict=True)}
        for row in np.transpose(list(columns.values())).tolist()
    ]


def _facts(solution: Solution) -> dict[str, Any]:
    return {
        "filter": solution.filter,
        "rule": solution.rule,
        "noise": np.asarray(solution.noise).tolist(),
        "lambda": np.asarray(solution.lam).tolist(),
        "residual": np.asarray(solution.residual).tolist(),
        "found": solution.found,
        "note": solution.note or None,
        "path": list(map(_path, solution.each)) or _path(solution),
    }


def _summary(solution: Solution, sizes: np.ndarray) -> str:
    result = solution.result
    how = f"chosen by {_CHOSEN_BY[solution.rule]}" if solution.rule in _CHOSEN_BY else "as given"
    lines = [
        f"A x ≈ d, A {result.shape[0]}×{result.shape[1]}, {solution.filter} filter, λ {how}; "
        f"{common.effort(result)}"
    ]
    lams = np.repeat(solution.lam, len(sizes) // np.size(solution.lam))
    for lam, residual, size, entry in zip(
        lams, np.ravel(solution.residual), sizes, result.results, strict=True
    ):
        which = f", vector {entry.vector}" * bool(solution.each)
        lines.append(
            f"  λ = {lam:.6g}{which}: ‖A x − d‖ = {residual:.6g}, ‖x‖ = {size:.6g}, "
            f"{verdict(entry.converged)}, {entry.steps} steps, "
            f"error bound {entry.error_bound:.1e}"
        )
    return common.abridged(lines)


def execute(args: argparse.Namespace) -> int:
    sampling = sampling_of(args.seed, args.probes)
    wanted = check(_lambdas(args.lam), args.filter, args.rule, args.noise, args.lambda_range, sampling)
    options, comm, matrix, began = common.begin_on_matrix(args)
    given = io.vectors_for(matrix, args.vector, args.vector_format, rows=True)
    common.note(comm, given.note)
    A, d = matrix.block, given.values
    seconds = {"read": time.perf_counter() - began}
    with (
        common.computing(args, comm) as progress,
        Workspace(A, replace(options, transpose=True), progress, gram_only=True, consume=True) as workspace,
    ):
        solution = solve(workspace, d, args.filter, wanted, sampling)

    with common.writing(args, comm, A.shape[1] * solution.result.y.shape[1], seconds):
        if args.out:
            x = solution.result.y if solution.each else solution.x
            labels = io.result_labels(matrix, given, rows=False)
            io.write_vectors(args.out, x, A.columns, A.shape[1], comm, labels=labels)
    report = build_report(solution.result, args.matrix, args.vector, seconds)
    common.write_report(comm, args.report, {**report, "regularize": _facts(solution)})
    if args.plot:
        comm.once(lambda: plot.save(draw_choice(solution, plot.new_figure), args.plot))
    sizes = normalized(comm, solution.result.y.T, "x")[1]
    common.show(comm, args, _summary(solution, sizes), solution.result)
    if solution.note:
        common.say(comm, f"gmfdist: {'note' if solution.found else 'no λ meets the rule'}: {solution.note}")
    return common.conclude(comm, solution.result) or (0 if solution.found else 3)
