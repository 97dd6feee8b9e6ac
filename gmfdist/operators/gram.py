"""The Gram matrix M = TᴴT, whose eigenvalues are the squares of the singular values of T."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from gmfdist.backends.banded import product_by_diagonals
from gmfdist.backends.dense import DenseGram
from gmfdist.backends.gram import TO_FACTORIZE, entries_in_columns, gram
from gmfdist.backends.long_sums import accurate_product
from gmfdist.backends.protocols import Block, Product
from gmfdist.operators.full_rows import full_rows, without
from gmfdist.operators.matrix import Matrix, by_parts
from gmfdist.operators.operator import Operator
from gmfdist.operators.precise import vanishes
from gmfdist.parallel.rowblock import RowBlock
from gmfdist.parallel.sums import CHAIN

# These only tune speed.
_SHORT_ROWS = 16  # Rows of about this length overlap little: TᴴT has nearly an entry for each multiplication.
_SAMPLED_COLUMNS = 128  # The number of entries of TᴴT is estimated from so many of its columns.
_FILLS_IN = 60, 10  # TᴴT fills in if its work and its entries are so many times the entries of T.
_TOO_LARGE_TO_KEEP = 2e7  # A TᴴT with more entries a rank is seldom factorized, and can be formed again.
_ALWAYS_FORMED = 1e6  # So many multiplications are too few to matter.


class GramOperator(Operator):
    """The operator M = TᴴT, whose factor is T."""

    name, exponent, semidefinite = "AᴴA", 1, True

    def __init__(self, T: Matrix, formable: bool = True) -> None:
        """Wrap T. Unless the operator is ``formable``, its products never use the assembled TᴴT."""
        super().__init__(T)
        self.explicit, self._formable = T.explicit, formable
        self.scale = T.scale * T.scale
        self._formed: Product | None = None

    @property
    def factor(self) -> Matrix:
        return self.T

    def times(self, x: Block, out: Block | None = None, *, formed: bool = False) -> Block:
        T = self.T
        if not (formed and self.is_cheap):
            return T.adjoint(T.apply(x))
        product = self._formed = self._formed or self._formed_product()
        T.counts["products"] += 2 * len(x)
        return product.apply(x, out) if x.dtype == T.dtype else by_parts(product.apply, x, T.dtype)

    def _formed_product(self) -> Product:
        banded = product_by_diagonals(self.assembled)
        product = banded or accurate_product(self.T.backend, self.assembled)
        if (banded or self.comm.size > 1) and self.work > _TOO_LARGE_TO_KEEP * self.comm.size:
            del self.assembled  # The product has a copy.
        return product

    def rough_times(self, x: Block, formed: bool) -> Block:
        if not self.T.long_sums or self.T.in_tiles or (formed and self.is_cheap):
            return self.times(x, formed=formed)
        return self.T.plain_gram(x)

    def image(self, x: Block) -> Block:
        return self.T.apply(x)

    def from_image(self, image: Block) -> Block:
        return self.T.adjoint(image)

    def annihilates(self, x: Block) -> bool:
        return self.explicit and vanishes(self.T, x, adjoint=False)

    @cached_property
    def work(self) -> float:  # type: ignore[override]
        """The multiplications that assemble TᴴT, which also bound the number of its entries.

        This is the sum of the squares of the lengths of T's rows.
        """
        if self.T.dense:
            return float(self.T.shape[0]) * self.order**2
        lengths = self.T.row_lengths.astype(float)
        return float(self.comm.sum(lengths @ lengths))

    @cached_property
    def entries(self) -> float:  # type: ignore[override]
        """About the number of entries of TᴴT. If rows overlap much, it is estimated from some columns."""
        T, n, most = self.T, self.order, min(self.work, float(self.order) ** 2)
        if T.dense or self.work <= _SHORT_ROWS * (T.nonzeros or 0):
            return most
        least = float(self.comm.max(T.row_lengths.max(initial=0))) ** 2
        if least > _SHORT_ROWS * (T.nonzeros or 0):  # Even a sample would be large.
            return most
        some, stored = np.unique(np.linspace(0, n - 1, _SAMPLED_COLUMNS).astype(int)), T.stored
        assert stored is not None
        return min(most, max(least, entries_in_columns(stored, some, T.flipped) * n / len(some)))

    @cached_property
    def is_cheap(self) -> bool:  # type: ignore[override]
        T = self.T
        return self._formable and T.nonzeros is not None and not T.dense and self.work <= 3 * T.nonzeros

    @property
    def _most_work(self) -> float:
        return _FILLS_IN[0] * (self.T.nonzeros or 0) + _ALWAYS_FORMED

    @property
    def fills_in(self) -> bool:  # type: ignore[override]
        T = self.T
        if T.nonzeros is None or T.dense or min(self.work, self.order**2) <= self._most_work:
            return False
        return self.entries > _FILLS_IN[1] * T.nonzeros

    @cached_property
    def full_rows(self) -> np.ndarray | None:  # type: ignore[override]
        return full_rows(self.comm, self.T.row_lengths, self.work, self._most_work) if self.fills_in else None

    @cached_property
    def assembled(self) -> RowBlock:
        return gram(self.T.block, CHAIN if self.is_cheap else TO_FACTORIZE)

    @cached_property
    def sparse_part(self) -> RowBlock:
        return self.assembled if self.full_rows is None else gram(without(self.T.block, self.full_rows))

    @cached_property
    def dense(self) -> DenseGram:
        return DenseGram(self.T.block)

    @cached_property
    def empty_columns(self) -> np.ndarray:
        return super().empty_columns if self.T.dense else self.T.column_lengths == 0

    def diagonal(self) -> np.ndarray:
        return self.T.squared_norms(of_rows=False)

    def stored(self) -> Operator:
        return self if self.explicit else GramOperator(self.T.with_entries())

    def copied(self, gather: Callable[[RowBlock], RowBlock], dense: bool) -> Operator:
        other = GramOperator(self.T.copied(gather))
        other.work, other.entries = self.work, self.entries
        if dense:
            other.dense = self.dense.alone()
        elif "assembled" in vars(self):
            other.assembled = gather(self.assembled)
        return other

    def close(self) -> None:
        if self._formed is not None:
            self._formed.close()
        self._formed = None
