"""``gmfdist network``: rank the hubs and the authorities of a directed graph."""

from __future__ import annotations

import argparse
import time
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np

from gmfdist import io
from gmfdist.applications.ranking import USUAL_TOP, Ranking, check, rank
from gmfdist.applications.scores import Place, Scores, score_table
from gmfdist.applications.traces import Trace
from gmfdist.applications.walks import FUNCTIONS
from gmfdist.cli import common
from gmfdist.display.words import printable, some, sureness, verdict
from gmfdist.errors import InputError
from gmfdist.interop.graphs import Graph, numbered
from gmfdist.options import whole
from gmfdist.reporting.report import build_report, figure

EXAMPLES = """examples:
  gmfdist network edges.txt --alpha auto --out scores.csv
  gmfdist network citations.csv --function cosh --alpha auto --top 20
  gmfdist network citations.csv --function resolvent
  gmfdist network edges.txt --alpha 0.1 --between 160 62 --between 160 107
  gmfdist network purchases.csv --source buyer --target shop --weight amount --bipartite --alpha auto
  mpiexec -n 8 python -m gmfdist network soc-Slashdot0902.txt.gz --alpha auto --out scores.csv

A[i, j] is the edge i → j; hub = f◇(A)·1 and authority = f◇(Aᵀ)·1. A score below the absolute error bound is
marked unresolved. With α σmax ≫ 1 the ranking is only that of HITS, and few nodes resolve: use --alpha auto.
cosh gives centralities, the diagonals of cosh(α√(A Aᵀ)) and cosh(α√(AᵀA)), resolved for the --top best.

exit: 0 converged; 2 bad input, nothing written; 3 not converged, best result written; 1 anything else"""
_COUNTED_FROM_ONE = ("mtx", "hb", "mat")  # These formats number their rows from 1.
_TIES_NAMED = 20  # The summary names at most so many nodes of a tie.


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = EXAMPLES
    add = parser.add_argument
    add("graph", metavar="GRAPH", help="an edge list (source, target and perhaps a weight), or a matrix file")
    add(
        "--function",
        default="sinh",
        metavar="{" + ",".join(FUNCTIONS) + "}",
        help="sinh(αz), the default; the resolvent αz/(1 − α²z²); or cosh(αz), for centralities",
    )
    add("--alpha", metavar="A", help="α, or auto to suit σmax (default 1; for the resolvent, auto)")
    add(
        "--between",
        nargs=2,
        action="append",
        default=[],
        metavar=("SOURCE", "TARGET"),
        help="also the communicability of two nodes; repeat it for several pairs",
    )
    add("--top", default=USUAL_TOP, metavar="K", help=f"the length of the table (default {USUAL_TOP})")
    add("--out", metavar="FILE", help="a CSV: node, hub, authority, hub_resolved, authority_resolved")
    add("--report", metavar="FILE", help="a JSON report; - for standard output")
    common.add_reading(parser)
    common.add_options(parser, without=("transpose", "eigen", "form"))


def _graph(matrix: io.MatrixFile, bipartite: bool) -> Graph:
    """Return the graph, whose nodes have the file's own ids or else the format's row numbers. Collective."""
    A, weight = matrix.block, matrix.edges.weight_name if matrix.edges else None
    plain = numbered(A, int(matrix.format in _COUNTED_FROM_ONE), bipartite or matrix.bipartite)
    sources, targets = matrix.own_row_labels, matrix.own_column_labels
    if plain.bipartite or (sources is None and targets is None):
        sources = plain.sources if sources is None else sources
        return Graph(
            A,
            sources,
            plain.targets if targets is None else targets,
            plain.bipartite,
            weight,
            matrix.only_headed,
        )
    same = targets if sources is None else matrix.row_labels(A.columns)
    sources = matrix.column_labels(A.rows) if sources is None else sources
    assert same is not None and sources is not None
    with A.comm.together():
        if targets is not None and (same != targets).any():
            at = int(np.argmax(same != targets))
            raise InputError(
                f"row and column {A.columns[at] + 1} are headed {same[at]!r} and {targets[at]!r}: list the "
                "nodes in one order on both sides, or give --bipartite if they are different nodes"
            )
    return Graph(A, sources, same, False, weight, matrix.only_headed)


def _facts(scores: Scores, k: int) -> dict[str, Any]:
    """Return the report's fields for the hub or the authority scores, with the best k nodes. Collective."""
    zero = np.zeros(len(scores.values), bool) if scores.zero is None else scores.zero
    return {
        "absolute_bound": figure(scores.bound),
        "unresolved": int(scores.comm.sum(int(np.sum(~scores.resolved & ~zero)))),
        "zero": int(scores.comm.sum(int(np.sum(zero)))),
        "ties": list(map(list, scores.ties)),
        "top": [each._asdict() for each in scores.top(k)],
    }


def _estrada(index: Trace) -> dict[str, Any]:
    return {
        "value": index.value,
        "error": figure(index.error),
        **common.sampling_facts(index.confidence, index.probes, 0),
    }


def _table(hubs: list[Place], authorities: list[Place], central: bool) -> list[str]:
    """Return the lines of the table of the best hubs and authorities. ``central`` marks centralities."""

    def cells(best: Place | None) -> tuple[str, str]:
        if best is None:
            return "", ""
        rough = f"≈ {best.score:.0e}" if central else "≈ 0"
        return printable(best.node), f"{best.score:.6e}" if best.resolved else rough

    rows = [("", "node", "hub", "node", "authority")]
    rows += [(str(k), *cells(h), *cells(a)) for k, (h, a) in enumerate(zip_longest(hubs, authorities), 1)]
    widths = [
        max(map(len, column)) + gap
        for column, gap in zip(zip(*rows, strict=True), (1, 2, 2, 5, 2), strict=True)
    ]
    return ["".join(map(str.rjust, row, widths)) for row in rows] if len(rows) > 1 else []


def _summary(ranking: Ranking, facts: dict[str, Any], matrix: io.MatrixFile) -> str:
    result, (m, n), index = ranking.result, ranking.result.shape, ranking.estrada
    nodes = f"{m} sources, {n} targets" if facts["bipartite"] else f"{m} nodes"
    lines = [
        f"{nodes}, {result.nonzeros} edges; {ranking.function}, α = {ranking.alpha:.6g}, "
        f"σmax ≈ {ranking.sigma_max[0]:.4g}; {common.effort(result)}"
    ]
    read_as = matrix.edges or f"a matrix ({matrix.format}), whose entry (i, j) is the edge i → j"
    lines.append(f"  read as {printable(read_as)}")
    for name, entry in zip(("hub", "authority"), result.results, strict=False):
        own = facts[name]
        rest = f"{own['unresolved']} unresolved (≈ 0: not above that), {own['zero']} exactly 0 (no edges)"
        shown = f"no other node beats these {len(own['top'])}" if entry.converged else "others may beat these"
        if index and not own["top"]:
            continue
        lines.append(
            f"  {name}: {verdict(entry.converged)}, error bound "
            f"{entry.error_bound:.1e}, absolute {entry.absolute_bound:.1e}; {shown if index else rest}"
        )
    hubs, authorities = ([Place(**each) for each in facts[name]["top"]] for name in ("hub", "authority"))
    lines += _table(hubs, authorities, central=index is not None)
    for name in ("hub", "authority"):
        lines += [f"tied as {name}: {some(group, _TIES_NAMED)}" for group in facts[name]["ties"]]
    if index:
        sure = sureness(index.confidence, index.probes)
        lines.append(f"Estrada index {common.with_error(index.value, index.error)} ({sure})")
    lines += [
        f"{printable(link.source)} → {printable(link.target)}: "
        f"{link.value:.9e} ± {link.bound:.1e}" + " (unresolved)" * (not link.resolved)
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
    matrix = common.read_matrix(args.graph, vars(args), options, comm, graph=True)
    if matrix.bipartite and not args.bipartite:
        common.note(comm, f"{args.graph}: read as with --bipartite: its header names two kinds of nodes")
    graph, seconds = _graph(matrix, bool(args.bipartite)), {"read": time.perf_counter() - began}
    with common.computing(args, comm) as progress:
        ranking = rank(graph, options, function, alpha, args.between, progress, k, consume=True)

    with common.writing(args, comm, sum(ranking.result.shape), seconds):
        if args.out:
            io.write_table(args.out, score_table(ranking.hub, ranking.authority, ranking.bipartite), comm)
    facts = {
        "function": function,
        "alpha": ranking.alpha,
        "log_scale": ranking.log_scale,
        "sigma_max": list(ranking.sigma_max),
        "bipartite": ranking.bipartite,
        "weight": ranking.weight,
        "hub": _facts(ranking.hub, k),
        "authority": _facts(ranking.authority, k),
        "between": [{**link._asdict(), "bound": figure(link.bound)} for link in ranking.between],
        "estrada": ranking.estrada and _estrada(ranking.estrada),
        "note": ranking.note or None,
    }
    common.write_report(
        comm, args.report, {**build_report(ranking.result, args.graph, "ones", seconds), "network": facts}
    )
    common.show(comm, args, _summary(ranking, facts, matrix), ranking.result)
    common.note(comm, ranking.note)
    return common.conclude(comm, ranking.result)
