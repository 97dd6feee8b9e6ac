"""``gmfdist network``."""

from __future__ import annotations

import argparse
import time
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np

from gmfdist import io
from gmfdist.applications.graphs import Graph, numbered
from gmfdist.applications.ranking import Place, Ranking, Scores, check, rank
from gmfdist.applications.walks import FUNCTIONS
from gmfdist.cli import common
from gmfdist.cli.progress import progress_line
from gmfdist.errors import InputError
from gmfdist.io.exchange import place
from gmfdist.options import whole
from gmfdist.parallel.rowblock import RowBlock
from gmfdist.reporting.report import build_report, figure

EXAMPLES = """examples:
  gmfdist network edges.txt --out scores.csv
  gmfdist network citations.csv --function resolvent --top 20
  gmfdist network edges.txt --alpha 0.1 --between 160 62 --between 160 107
  gmfdist network purchases.csv --bipartite --out scores.csv
  mpiexec -n 8 python -m gmfdist network soc-Slashdot0902.txt.gz --out scores.csv --report scores.json

A[i, j] is the edge i → j; hub = f◇(A)·1 and authority = f◇(Aᵀ)·1. A score below the absolute error bound is
marked unresolved. sinh with α σmax ≫ 1 resolves only the dominant nodes: a smaller --alpha reaches further.

exit: 0 converged; 2 bad input, nothing written; 3 not converged, best result written; 1 anything else"""
_COUNTED_FROM_ONE = ("mtx", "hb", "mat")


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = EXAMPLES
    add = parser.add_argument
    add("graph", metavar="GRAPH", help="an edge list (source, target and perhaps a weight), or a matrix file")
    add(
        "--function",
        default="sinh",
        metavar="{" + ",".join(FUNCTIONS) + "}",
        help="sinh(αz), the default, or the resolvent αz/(1 − α²z²)",
    )
    add("--alpha", metavar="A", help="α (default 1 for sinh, 0.85/σmax for the resolvent)")
    add("--bipartite", action="store_true", help="sources and targets are different nodes, even with one id")
    add(
        "--between",
        nargs=2,
        action="append",
        default=[],
        metavar=("SOURCE", "TARGET"),
        help="also the communicability of two nodes; repeat it for several pairs",
    )
    add("--top", default=10, metavar="K", help="the length of the table (default 10)")
    add("--out", metavar="FILE", help="a CSV: node, hub, authority, hub_resolved, authority_resolved")
    add("--report", metavar="FILE", help="a JSON report; - for standard output")
    add("--format", metavar="F", help=f"the file's format, if ambiguous: {', '.join(io.FORMATS)}")
    common.add_options(parser, without=("transpose", "form"))


def _graph(matrix: io.MatrixFile, bipartite: bool) -> Graph:
    """In the file's own ids, or else in the numbers by which the format counts rows."""
    A = matrix.block
    if (sources := matrix.row_labels(A.rows)) is None:
        return numbered(A, int(matrix.format in _COUNTED_FROM_ONE))
    targets = matrix.column_labels(A.columns)
    if bipartite:
        return Graph(A, sources, np.array(A.columns) if targets is None else targets)
    same = matrix.row_labels(A.columns)
    assert same is not None
    with A.comm.together():
        if targets is not None and (same != targets).any():
            at = int(np.argmax(same != targets))
            raise InputError(
                f"row and column {A.columns[at] + 1} are headed {same[at]!r} and {targets[at]!r}: list the "
                "nodes in one order on both sides, or give --bipartite if they are different nodes"
            )
    return Graph(A, sources, same)


def _columns(ranking: Ranking, A: RowBlock, bipartite: bool) -> dict[str, np.ndarray]:
    """This rank's lines of the CSV. A bipartite graph lists its sources, and then its targets."""
    m, n = A.shape
    part = A.comm.share(m + n if bipartite else m)
    hub, authority = (A.rows.start, ranking.hub), (A.columns.start + m * bipartite, ranking.authority)

    def column(name: str, dtype: Any, *sides: tuple[int, Scores]) -> np.ndarray:
        pieces = [(first, getattr(scores, name)) for first, scores in sides]
        return place(pieces, part, np.zeros(len(part), dtype), A.comm)

    columns = {
        "node": column("nodes", object, hub, authority)
        if bipartite
        else column("nodes", hub[1].nodes.dtype, hub),
        "hub": column("values", float, hub),
        "authority": column("values", float, authority),
        "hub_resolved": column("resolved", bool, hub),
        "authority_resolved": column("resolved", bool, authority),
    }
    if bipartite:
        columns["side"] = np.where(np.arange(part.start, part.stop) < m, "source", "target")
    return columns


def _facts(scores: Scores, k: int) -> dict[str, Any]:
    """Collective."""
    return {
        "absolute_bound": figure(scores.bound),
        "unresolved": int(scores.comm.sum(int(np.sum(~scores.resolved)))),
        "top": [each._asdict() for each in scores.top(k)],
    }


def _shown(node: Any) -> str:
    """A file's text must not steer the terminal."""
    return str(node) if str(node).isprintable() else ascii(node)


def _table(hubs: list[Place], authorities: list[Place]) -> list[str]:
    def cells(best: Place | None) -> tuple[str, str]:
        if best is None:
            return "", ""
        return _shown(best.node), f"{best.score:.6e}" if best.resolved else "≈ 0"

    rows = [("", "node", "hub", "node", "authority")]
    rows += [(str(k), *cells(h), *cells(a)) for k, (h, a) in enumerate(zip_longest(hubs, authorities), 1)]
    widths = [
        max(map(len, column)) + gap
        for column, gap in zip(zip(*rows, strict=True), (1, 2, 2, 5, 2), strict=True)
    ]
    return ["".join(map(str.rjust, row, widths)) for row in rows] if len(rows) > 1 else []


def _summary(ranking: Ranking, facts: dict[str, Any]) -> str:
    result, (m, n) = ranking.result, ranking.result.shape
    nodes = f"{m} sources, {n} targets" if facts["bipartite"] else f"{m} nodes"
    lines = [
        f"{nodes}, {result.nonzeros} edges; {ranking.function}, α = {ranking.alpha:.6g}, "
        f"σmax ≈ {ranking.sigma_max[0]:.4g}; {common.effort(result)}"
    ]
    for name, entry in zip(("hub", "authority"), result.results, strict=False):
        lines.append(
            f"  {name}: {'converged' if entry.converged else 'NOT converged'}, error bound "
            f"{entry.error_bound:.1e}, absolute {entry.absolute_bound:.1e}; "
            f"{facts[name]['unresolved']} unresolved (≈ 0: not above that)"
        )
    lines += _table(*([Place(**each) for each in facts[name]["top"]] for name in ("hub", "authority")))
    lines += [
        f"{_shown(link.source)} → {_shown(link.target)}: {link.value:.9e} ± {link.bound:.1e}"
        + " (unresolved)" * (not link.resolved)
        for link in ranking.between
    ]
    return "\n".join(lines)


def execute(args: argparse.Namespace) -> int:
    (function, alpha), k = check(args.function, args.alpha), whole("--top", args.top, 0)
    if args.out and Path(args.out).suffix.lower() in set(io.MATRIX_EXTENSIONS) - {".csv", ".txt"}:
        raise InputError(f"--out {args.out}: the scores are written as CSV; name the file .csv")
    options, comm = common.begin(args)
    common.check_outputs(comm, {"--out": args.out, "--report": args.report}, (args.graph,), table=True)

    began = time.perf_counter()
    matrix = common.read_matrix(
        args.graph, args.format, options.engine, comm, bipartite=args.bipartite, graph=True
    )
    bipartite = args.bipartite or matrix.block.shape[0] != matrix.block.shape[1]
    graph, seconds = _graph(matrix, bipartite), {"read": time.perf_counter() - began}
    with progress_line(comm, args.quiet) as progress:
        ranking = rank(graph, options, function, alpha, args.between, progress)

    began = time.perf_counter()
    if args.out:
        io.write_table(args.out, _columns(ranking, matrix.block, bipartite), comm)
    seconds["write"] = time.perf_counter() - began
    facts = {
        "function": function,
        "alpha": ranking.alpha,
        "log_scale": ranking.log_scale,
        "sigma_max": list(ranking.sigma_max),
        "bipartite": bipartite,
        "hub": _facts(ranking.hub, k),
        "authority": _facts(ranking.authority, k),
        "between": [{**link._asdict(), "bound": figure(link.bound)} for link in ranking.between],
        "note": ranking.note or None,
    }
    common.write_report(
        comm, args.report, {**build_report(ranking.result, args.graph, "ones", seconds), "network": facts}
    )
    common.show(comm, args, _summary(ranking, facts))
    if ranking.note:
        common.say(comm, f"gmfdist: note: {ranking.note}")
    return common.conclude(comm, ranking.result)
