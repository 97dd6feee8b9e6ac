"""A as the engines get it, and the way of vectors between the user's order and theirs."""

from __future__ import annotations

import numpy as np

from gmfdist.operators.matrix import MatrixFree
from gmfdist.parallel.occupied import occupied
from gmfdist.parallel.partition import partitioned, worth_a_try
from gmfdist.parallel.rowblock import RowBlock


class Distribution:
    """Without the empty rows and columns unless it is ``whole``, and dealt out anew within a ``budget``.

    Every method is collective. Its vectors go with the ``rows`` of A, or else with its columns.
    """

    def __init__(self, A: RowBlock | MatrixFree, whole: bool, budget: float, hermitian: bool = False) -> None:
        self._part = occupied(A) if isinstance(A, RowBlock) and not whole else None
        kept = self._part.block if self._part else A
        tried = kept if isinstance(kept, RowBlock) and worth_a_try(kept, budget) else None
        self._dealt = partitioned(tried, hermitian) if tried else None
        self.matrix = self._dealt.block if self._dealt else kept
        self.whole, self.in_order = self._part is None, self._dealt is None
        rows, columns = np.subtract(A.shape, kept.shape)
        self.notes = (
            f"Empty rows ({rows}) and columns ({columns}) were left out" * (not self.whole),
            "Rank 0 held the whole matrix to reorder it, so that each rank has few neighbours"
            * (not self.in_order),
            "Rank 0 held the whole matrix, and found no better order" * bool(tried and self.in_order),
        )

    def inward(self, x: np.ndarray, rows: bool) -> np.ndarray:
        if self._part:
            x = x[self._part.rows if rows else self._part.columns]
        return (self._dealt.rows if rows else self._dealt.columns).there(x) if self._dealt else x

    def outward(self, y: np.ndarray, rows: bool) -> np.ndarray:
        if self._dealt:
            y = (self._dealt.rows if rows else self._dealt.columns).back(y)
        if self._part is None:
            return y
        kept = self._part.rows if rows else self._part.columns
        whole = np.zeros(len(kept), y.dtype)
        whole[kept] = y
        return whole
