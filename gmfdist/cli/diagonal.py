"""``gmfdist diagonal``: compute the diagonal of h(AᴴA), or chosen entries of it."""

from __future__ import annotations

import argparse
import time
from typing import Any

import numpy as np

from gmfdist import io
from gmfdist.applications.diagonals import Diagonal, entries_of, positions
from gmfdist.applications.traces import goal_of
from gmfdist.cli import common
from gmfdist.display.words import printable, sureness, verdict
from gmfdist.errors import InputError
from gmfdist.functions import parse_function
from gmfdist.interop.graphs import find
from gmfdist.options import whole
from gmfdist.parallel import Comm
from gmfdist.reporting.report import build_report, figure, number
from gmfdist.workspace.workspace import Workspace

EXAMPLES = """examples:
  gmfdist diagonal --matrix X.csv --function "z>0" --transpose --out leverage.csv
  gmfdist diagonal --matrix A.mtx --function "1/(z+0.01)" --entries 0,17,42 --tol 1e-8     variances
  gmfdist diagonal --matrix L.mtx --eigen --function "exp(-z)" --tol 0.1 --out heat.npy

The diagonal is that of h(AᴴA); with --transpose of h(A Aᴴ); with --eigen of h(A). z is an eigenvalue of that
matrix. Each entry is to be within the tolerance of its own size.

exit: 0 converged; 2 bad input, nothing written; 3 not converged, best result written; 1 anything else"""
_SHOWN = 10  # The summary lists so many entries.


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = EXAMPLES
    common.add_estimate(parser, "h: a name or an expression in z")
    parser.add_argument(
        "--entries",
        action="extend",
        nargs="+",
        metavar="I,J,…",
        help="only these: the file's own ids if it has any, and else numbers from 0",
    )
    parser.add_argument(
        "--out", metavar="FILE", help="the columns value and error, as .npy, .mtx, .csv, .txt, .h5 or .petsc"
    )
    parser.add_argument(
        "--transpose", action="store_true", default=None, help="that of h(A Aᴴ), for the rows"
    )
    common.add_options(parser, without=("tol", "eigen", "transpose"))


def _chosen(words: list[str], labels: np.ndarray | None, part: range, order: int, comm: Comm) -> Any:
    """Return the indices and the names of the entries that --entries asks for.

    Each word is a list with commas, unless the whole word is one of the ``labels``.
    """
    if labels is None:
        numbers = [whole("each of --entries", each.strip(), 0) for word in words for each in word.split(",")]
        return positions(numbers, order), np.array(numbers)
    names = [
        name
        for word in words
        for name in ([word] if find(labels, part, word, comm) >= 0 else word.split(","))
    ]
    numbers = [find(labels, part, name, comm) for name in names]
    if min(numbers) < 0:
        raise InputError(f"--entries: the matrix has no id {names[numbers.index(-1)]!r} on that side")
    return np.array(numbers), np.array(names, object)


def _summary(found: Diagonal, shown: list[tuple[Any, complex, float]], count: int, saved: bool) -> str:
    result, (m, n), entry = found.result, found.result.shape, found.result.results[0]
    of = "h(A)" if result.eigen else "h(A Aᴴ)" if result.transpose else "h(AᴴA)"
    sure, rest = sureness(found.confidence, found.probes), count - len(shown)
    lines = [
        f"the diagonal of {of}, A {m}×{n}; {sure}; {common.effort(result)}",
        f"  {printable(entry.function)}: {verdict(entry.converged)}, error bound {entry.error_bound:.1e}",
        *(f"  {printable(name)}: {common.with_error(value, error)}" for name, value, error in shown),
    ]
    more = f"  and {rest:,} more" + ": give --out FILE to save them" * (not saved)
    return "\n".join(lines + [more] * bool(rest))


def execute(args: argparse.Namespace) -> int:
    if len(args.function) > 1:
        raise InputError("diagonal takes one --function")
    h = parse_function(args.function[0])
    options, comm = common.begin(args)
    goal = goal_of(options, args.confidence, args.seed, args.max_probes)
    common.check_outputs(comm, {"--out": args.out, "--report": args.report}, (args.matrix,))
    began = time.perf_counter()
    matrix = common.read_for(options, args.matrix, vars(args), comm)
    A, chosen = matrix.block, None
    count, part = (A.shape[0], A.rows) if options.transpose else (A.shape[1], A.columns)
    names = matrix.own_row_labels if options.transpose else matrix.own_column_labels
    if args.entries:
        chosen, names = _chosen(args.entries, names, part, count, comm)
        count, part = (
            len(chosen),
            range(len(chosen) * bool(comm.rank), len(chosen)),
        )  # Rank 0 writes them all.
    seconds = {"read": time.perf_counter() - began}
    with (
        common.computing(args, comm) as progress,
        Workspace(A, options, progress, consume=True) as workspace,
    ):
        found = entries_of(workspace, h, chosen, goal)

    own = slice(len(part))
    with common.writing(args, comm, 2 * count, seconds):
        if args.out:
            table = np.column_stack([found.values, found.errors])[own]
            labels = None if names is None else names[own]
            io.write_vectors(args.out, table, part, count, comm, labels=labels, names=["value", "error"])
    columns = np.array(part) if names is None else names, found.values, found.errors
    rows = list(
        zip(*(each[own][: None if args.entries else _SHOWN].tolist() for each in columns), strict=True)
    )
    rows = [row for some in comm.allgather(rows) for row in some]
    listed = [{"entry": name, "value": number(value), "error": figure(error)} for name, value, error in rows]
    facts = {
        "entries": listed if args.entries else None,
        **common.sampling_facts(found.confidence, found.probes, goal.seed),
    }
    common.write_report(
        comm, args.report, {**build_report(found.result, args.matrix, None, seconds), "diagonal": facts}
    )
    common.show(comm, args, _summary(found, rows[:_SHOWN], count, bool(args.out)), found.result)
    return common.conclude(comm, found.result)
