"""The evaluator that a matrix and its options call for."""

from __future__ import annotations

from gmfdist.display.progress import Progress
from gmfdist.operators.matrix import MatrixFree
from gmfdist.options import Options
from gmfdist.parallel.rowblock import RowBlock
from gmfdist.workspace.eigen import EigenEvaluator
from gmfdist.workspace.evaluator import Evaluator
from gmfdist.workspace.general import GramEvaluator
from gmfdist.workspace.semidefinite import StoredEvaluator


def evaluator_for(A: RowBlock | MatrixFree, options: Options, progress: Progress | None = None) -> Evaluator:
    """Collective."""
    kind = EigenEvaluator if options.eigen else StoredEvaluator if isinstance(A, RowBlock) else GramEvaluator
    return kind(A, options, progress)
