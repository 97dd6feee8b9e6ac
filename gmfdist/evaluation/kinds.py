"""The evaluator that a matrix and its options call for."""

from __future__ import annotations

from gmfdist.display.progress import Progress
from gmfdist.engines.matrix import MatrixFree
from gmfdist.evaluation.eigen import EigenEvaluator
from gmfdist.evaluation.evaluator import Evaluator
from gmfdist.evaluation.general import GramEvaluator
from gmfdist.evaluation.semidefinite import StoredEvaluator
from gmfdist.options import Options
from gmfdist.parallel.rowblock import RowBlock


def evaluator_for(A: RowBlock | MatrixFree, options: Options, progress: Progress | None = None) -> Evaluator:
    """Collective."""
    kind = EigenEvaluator if options.eigen else StoredEvaluator if isinstance(A, RowBlock) else GramEvaluator
    return kind(A, options, progress)
