"""``gmfdist info``: describe a matrix, and the plan that a run on it would follow."""

from __future__ import annotations

import argparse

import numpy as np
import scipy.sparse as sp

from gmfdist.cli import common
from gmfdist.display.progress import progress_line
from gmfdist.display.words import printable
from gmfdist.functions import parse_function
from gmfdist.parallel import assembly
from gmfdist.parallel.rowblock import RowBlock
from gmfdist.planning.state import OperatorState
from gmfdist.planning.structure import with_rough_fill
from gmfdist.workspace.workspace import Workspace

EXAMPLES = """examples:
  gmfdist info A.mtx
  gmfdist info graph.txt.gz --function sinh
  gmfdist info K.mtx --eigen --function "1/sqrt(z)"
  mpiexec -n 8 python -m gmfdist info A.petsc --memory 2GB

The plan comes from a few hundred products at most, on a random vector. Nothing is factorized."""


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = EXAMPLES
    parser.add_argument("matrix", metavar="MATRIX", help=common.MATRIX_HELP)
    parser.add_argument("--function", default="polar", metavar="F", help="the f to plan for (default polar)")
    common.add_reading(parser)
    common.add_options(parser, without=("poles", "checkpoint"))


def _structure(A: RowBlock) -> dict[str, str]:
    """Return the lines on the shape and the sparsity of A, by their headings. Collective."""
    comm, (m, n) = A.comm, A.shape
    entries = int(comm.sum(assembly.entries(A.local).size))
    storage = "sparse" if sp.issparse(A.local) else "dense"
    facts = {
        "shape": f"{m} × {n}",
        "entries": f"{entries} ({'complex' if assembly.is_complex(A) else 'real'}, {storage})",
    }
    if sp.issparse(A.local):
        for name, block in (("rows", A), ("columns", assembly.adjoint(A))):
            lengths = np.diff(block.local.indptr)
            empty, longest = comm.sum(np.sum(lengths == 0)), int(comm.max(lengths.max(initial=0)))
            facts[name] = f"{empty} empty; the longest has {longest} entries"
    return facts


def _ends(state: OperatorState) -> dict[str, str]:
    """Return the lines on the ends of the spectrum, by their headings."""
    spectrum, axis = state.spectrum, state.spectrum.axis
    low, high = (f"{end:.6g}" for end in axis.values(spectrum.top, spectrum.high))
    far = low if low == high else f"between {low} and {high}"
    if not axis.eigen:
        return {"σmax": far}
    near = f"{axis.origin + axis.scale * spectrum.bottom:.6g}"
    return (
        {"λmin": f"at least {near}", "λmax": far}
        if axis.scale > 0
        else {"λmin": far, "λmax": f"at most {near}"}
    )


def _method(state: OperatorState) -> dict[str, str]:
    """Return the lines on the spectrum, the backend and a factor's size, by their headings. Collective."""
    T, costs = state.T, state.costs
    costs = costs if costs.rough_fill or not costs.factorizes else with_rough_fill(state.M, costs)
    facts = {
        **_ends(state),
        "engine": f"{T.backend.name}, {T.comm.size} rank(s), {costs.budget / 1e9:.3g} GB a rank",
    }
    if (direct := costs.direct) is not None and direct.dense:
        facts["factor"] = f"dense, with {direct.memory / 1e6:.3g} MB on one rank for each pole"
    elif direct is not None:
        threads = direct.workers if T.comm.size == 1 else 1
        facts["factor"] = (
            f"{'' if costs.analysed or costs.mesh_like else 'at most '}"
            f"about {costs.fill.entries:.2g} entries and {direct.memory / threads / 1e6:.3g} MB a rank "
            f"for each pole{' that it holds' * (direct.workers > threads)}, "
            + (
                f"on the {'augmented system' if costs.augmented else 'Gram matrix'}"
                if state.M.factor
                else "on A itself"
            )
        )
    return facts


def execute(args: argparse.Namespace) -> int:
    function = parse_function(args.function)
    options, comm = common.begin(args)
    matrix = common.read_for(options, args.matrix, vars(args), comm)
    read_as = f" ({printable(matrix.edges)})" if matrix.edges else ""
    facts = {"matrix": args.matrix, "format": matrix.format + read_as, **_structure(matrix.block)}
    with (
        progress_line(comm.rank, args.quiet) as progress,
        Workspace(matrix.block, options, progress) as workspace,
    ):
        plan, state = workspace.preview(function)
        facts |= _method(state)
    if comm.rank == 0:
        print(*(f"{name:<9}{fact}" for name, fact in facts.items()), sep="\n")
        print(f"plan for {function.name}, to {options.tol:g}:", *plan, sep="\n  ")
    return 0
