"""The matrix that the operators get, and the maps between its order of entries and the user's."""

from __future__ import annotations

import numpy as np

from gmfdist.operators.matrix import MatrixFree
from gmfdist.parallel.occupied import occupied
from gmfdist.parallel.partition import partitioned, worth_a_try
from gmfdist.parallel.rowblock import RowBlock
from gmfdist.planning.context import Context


class Distribution:
    """The matrix A, partitioned anew if that pays, and without its empty rows and columns unless ``whole``.

    The partitioning must fit in the memory ``budget``. Every method is collective.
    """

    def __init__(self, A: RowBlock | MatrixFree, whole: bool, budget: float, hermitian: bool = False) -> None:
        self._part = occupied(A) if isinstance(A, RowBlock) and not whole else None
        kept = self._part.block if self._part else A
        tried = kept if isinstance(kept, RowBlock) and worth_a_try(kept, budget) else None
        self._dealt = partitioned(tried, hermitian) if tried else None
        self.matrix = self._dealt.block if self._dealt else kept
        self.whole, self.in_order = self._part is None, self._dealt is None
        self._left_out, self._tried = np.subtract(A.shape, kept.shape).tolist(), tried is not None

    def explain(self, context: Context) -> None:
        """Put into the plan what was done to the matrix."""
        if not self.whole:
            context.note("empty left out", rows=self._left_out[0], columns=self._left_out[1])
        if self._tried:
            context.note("not reordered" if self.in_order else "reordered")

    def inward(self, x: np.ndarray, rows: bool) -> np.ndarray:
        """Map vectors from the user's order to that of ``matrix``.

        They go with its ``rows``, or else with its columns.
        """
        if self._part:
            x = x[self._part.rows if rows else self._part.columns]
        return (self._dealt.rows if rows else self._dealt.columns).there(x) if self._dealt else x

    def outward(self, y: np.ndarray, rows: bool) -> np.ndarray:
        """Undo ``inward``, with zeros for the entries that were left out."""
        if self._dealt:
            y = (self._dealt.rows if rows else self._dealt.columns).back(y)
        if self._part is None:
            return y
        kept = self._part.rows if rows else self._part.columns
        whole = np.zeros(len(kept), y.dtype)
        whole[kept] = y
        return whole
