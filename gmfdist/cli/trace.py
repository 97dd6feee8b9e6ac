"""``gmfdist trace``: compute the sum of f over the singular values or the eigenvalues."""

from __future__ import annotations

import argparse
import time

from gmfdist.applications.traces import Trace, goal_of, summed
from gmfdist.cli import common
from gmfdist.display.words import printable, sureness, verdict
from gmfdist.functions import parse_function
from gmfdist.reporting.report import build_report, figure, number
from gmfdist.workspace.workspace import Workspace

EXAMPLES = """examples:
  gmfdist trace --matrix A.mtx --function "2*log(z)"                    log det AᴴA
  gmfdist trace --matrix A.mtx --function z --function polar            the nuclear norm and the rank
  gmfdist trace --matrix A.mtx --function "z^2/(z^2+0.01)" --tol 1e-3   degrees of freedom at λ = 0.1
  gmfdist trace --matrix K.mtx --eigen --function log --report -        log det K
  mpiexec -n 8 python -m gmfdist trace --matrix L.petsc --eigen --function "exp(-10*z)"

The sum of f is over the positive singular values, or with --eigen over all eigenvalues. The error covers both
the sampling and the Krylov approximation.

exit: 0 converged; 2 bad input, nothing written; 3 not converged, best result shown; 1 anything else"""


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = EXAMPLES
    common.add_estimate(parser, "a name or an expression in z; repeat it for several, which share the probes")
    common.add_options(parser, without=("tol", "eigen", "transpose", "form"))
    parser.set_defaults(out=None)


def _summary(found: Trace) -> str:
    result, (m, n) = found.result, found.result.shape
    over = "eigenvalues" if result.eigen else "positive singular values"
    lines = [
        f"Σ f over the {over}, A {m}×{n}; {sureness(found.confidence, found.probes)}; {common.effort(result)}"
    ]
    for entry, value, error in zip(result.results, found.value, found.error, strict=True):
        lines.append(
            f"  {printable(entry.function)}: {common.with_error(value, error)}, {verdict(entry.converged)}"
        )
    return common.abridged(lines)


def execute(args: argparse.Namespace) -> int:
    functions = [parse_function(text) for text in args.function]
    options, comm = common.begin(args)
    goal = goal_of(options, args.confidence, args.seed, args.max_probes)
    common.check_outputs(comm, {"--report": args.report}, (args.matrix,))
    began = time.perf_counter()
    A = common.read_for(options, args.matrix, vars(args), comm).block
    seconds = {"read": time.perf_counter() - began}
    with (
        common.computing(args, comm) as progress,
        Workspace(A, options, progress, consume=True) as workspace,
    ):
        found = summed(workspace, functions, goal)
    facts = {
        "values": list(map(number, found.value.tolist())),
        "errors": list(map(figure, found.error.tolist())),
        **common.sampling_facts(found.confidence, found.probes, goal.seed),
    }
    common.write_report(
        comm, args.report, {**build_report(found.result, args.matrix, None, seconds), "trace": facts}
    )
    common.show(comm, args, _summary(found), found.result)
    return common.conclude(comm, found.result)
