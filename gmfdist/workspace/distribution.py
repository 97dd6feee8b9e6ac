"""The matrix that the operators get, and the maps between its order of entries and the user's."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from gmfdist.backends.startup import largest_size
from gmfdist.operators.matrix import MatrixFree
from gmfdist.parallel.balance import balanced
from gmfdist.parallel.columns import UsedColumns
from gmfdist.parallel.line_sums import column_lengths
from gmfdist.parallel.moves import EntryMap, Move, Resplit, Selection
from gmfdist.parallel.occupied import Widening, occupied
from gmfdist.parallel.partition import (
    Partitioned,
    by_levels,
    by_partitioner,
    is_a_scattered_mesh,
    partitioned,
)
from gmfdist.parallel.rowblock import RowBlock
from gmfdist.planning.context import Context
from gmfdist.planning.partitioning import cheapest_way
from gmfdist.planning.plan import Event, event
from gmfdist.workspace.formulation import make_backend


class Distribution:
    """How the rows and columns of A have been spread over the ranks. Every method is collective.

    It does not hold the new matrix, so that a ``Matrix`` can let go of the parts that it does not need.
    """

    def __init__(self, A: RowBlock | MatrixFree) -> None:
        self.whole = True
        """Whether no row or column was left out."""
        self.in_order = True
        """Whether none has moved."""
        self.original: Callable[[Any], Any] | None = lambda local: local
        """Turns this rank's rows of the new matrix back into those of A, unless rows have changed ranks."""
        self.rows, self.columns = EntryMap(A.rows, ()), EntryMap(A.columns, ())
        """The maps of the vectors that go with the rows of A, and with its columns."""
        self._events: list[Event] = []

    @classmethod
    def of(
        cls, A: RowBlock | MatrixFree, whole: bool, budget: float, hermitian: bool = False
    ) -> tuple[Distribution, RowBlock | MatrixFree]:
        """Leave out the empty rows and columns unless ``whole``, and spread the others anew if that pays.

        Return the distribution and the new matrix. Nothing moves unless that fits in the memory ``budget``.
        """
        self, may_move = cls(A), A.comm.size > 1 and budget > 0
        if isinstance(A, MatrixFree) or not sp.issparse(A.local) or (whole and not may_move):
            return self, A
        used = UsedColumns.of(A.local)
        lengths = column_lengths(A, used)
        if not whole and (found := occupied(A, used, lengths)):
            self.original = Widening(A, used)
            (m, n), (A, kept) = A.shape, found
            self._move(Selection(kept.rows), Selection(kept.columns))
            self._events.append(event("empty left out", rows=m - A.shape[0], columns=n - A.shape[1]))
            self.whole, lengths = False, lengths[kept.columns]
        new = self._spread(A, lengths, budget, hermitian) if may_move else A
        if new.local is not A.local:
            self.original = None
        return self, new

    def _move(self, rows: Move, columns: Move) -> None:
        self.rows = self.rows._replace(moves=(*self.rows.moves, rows))
        self.columns = self.columns._replace(moves=(*self.columns.moves, columns))

    def _partitioned(self, A: RowBlock, budget: float, hermitian: bool) -> Partitioned | None:
        comm = A.comm
        partitioner = make_backend("petsc", comm).partitioner  # No other backend runs on several ranks.
        entries = int(comm.sum(A.local.nnz))
        usable = partitioner is not None and 2 * entries <= (largest_size("petsc") or 0)
        if not (way := cheapest_way(entries, comm.size, budget, usable)):
            return None
        if way == "partitioner" and partitioner:
            found = partitioned(A, by_partitioner(A, hermitian, partitioner))
            self._events.append(event("partitioned" if found else "not partitioned"))
        else:
            found = partitioned(A, by_levels(A, hermitian))
            self._events.append(event("reordered" if found else "not reordered"))
        return found

    def _spread(self, A: RowBlock, lengths: np.ndarray, budget: float, hermitian: bool) -> RowBlock:
        """Partition A if it is a scattered mesh, and otherwise balance its entries."""
        if is_a_scattered_mesh(A, lengths) and (found := self._partitioned(A, budget, hermitian)):
            self._move(found.rows, found.columns)
            self.in_order = False
            return found.block
        comm, new = A.comm, balanced(A, lengths, budget, hermitian)
        if comm.max((new.rows, new.columns) != (A.rows, A.columns)):
            self._move(Resplit(comm, A.rows, new.rows), Resplit(comm, A.columns, new.columns))
            self.in_order = False
        return new

    def explain(self, context: Context) -> None:
        """Put into the plan what was done to the matrix."""
        for each in self._events:
            context.plan.add(each)
