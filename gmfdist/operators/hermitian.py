"""A Hermitian matrix as the operator: M is T itself, with a shift and a sign that make it semidefinite."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, closing, contextmanager
from functools import cached_property, partial

import numpy as np
from scipy.linalg import blas

from gmfdist.backends.banded import product_by_diagonals
from gmfdist.backends.protocols import Block, Precise, Product
from gmfdist.operators.matrix import Matrix, MatrixFree
from gmfdist.operators.noise import NoiseEstimator, check_pair
from gmfdist.operators.operator import Operator
from gmfdist.operators.precise import PreciseProducts, vanishes
from gmfdist.operators.symmetry import discs, off_diagonal_sign
from gmfdist.parallel import assembly
from gmfdist.parallel.columns import UsedColumns
from gmfdist.parallel.floating import ROUNDING
from gmfdist.parallel.rowblock import RowBlock


class HermitianMatrix(Matrix):
    """A matrix that is its own adjoint. Its rows must be split over the ranks as its columns are."""

    distance = 0.0
    """A bound on ‖T − A / scale‖, if rounding left the user's A not quite Hermitian."""

    def _product_of(self, stored: RowBlock, used: UsedColumns | None) -> Product:
        banded = None if self.dense else product_by_diagonals(stored)
        return banded or super()._product_of(stored, used)

    def _noise_estimators(self, A: MatrixFree) -> tuple[list[NoiseEstimator], float]:
        """Return one estimator for both products. The user's adjoint is never called, and need not exist."""
        estimator = NoiseEstimator(partial(self._multiply, False), self.comm)
        flaw = check_pair(estimator, estimator, A.columns, A.columns, self.dtype, self.comm, A.single)
        return [estimator], flaw

    def adjoint(self, x: Block) -> Block:
        return self.apply(x)

    def apply_into(self, x: Block, out: Block | None) -> Block:
        """Return T x in C order, and in ``out`` if that is possible."""
        if not self.explicit or self.long_sums or x.dtype != self.dtype:
            return np.ascontiguousarray(self.apply(x))
        self.counts["products"] += len(x)
        return np.ascontiguousarray(self._product.apply(x, out))


class HermitianOperator(Operator):
    """The operator M = sign · (T − origin), for a Hermitian T."""

    T: HermitianMatrix

    def __init__(
        self,
        T: HermitianMatrix,
        origin: float = 0.0,
        sign: int = 1,
        semidefinite: bool = False,
        dip: float = 0.0,
    ) -> None:
        super().__init__(T)
        self.origin, self.sign, self.semidefinite, self.dip = origin, sign, semidefinite, dip
        self.explicit, self.is_cheap = T.explicit, T.explicit and not T.dense
        self.entries = float(T.nonzeros or 0)
        self.entry_error = ROUNDING * abs(origin) + T.distance

    def _shift_in_place(self, x: Block, image: Block) -> Block:
        """Turn the ``image`` T x into M x, in place."""
        if self.origin and x.shape[1]:
            rows = np.ascontiguousarray(x, image.dtype).view(float)
            for row, into in zip(rows, image.view(float), strict=True):
                blas.daxpy(row, into, a=-self.origin)
        return image if self.sign > 0 else np.negative(image, out=image)

    def times(self, x: Block, out: Block | None = None, *, formed: bool = False) -> Block:
        return self._shift_in_place(x, self.T.apply_into(x, out))

    def shifted(self, origin: float, sign: int, semidefinite: bool = False, dip: float = 0.0) -> Operator:
        return HermitianOperator(
            self.T, self.origin + self.sign * origin, self.sign * sign, semidefinite, dip
        )

    def discs(self) -> tuple[float, float, float, float]:
        if not self.explicit:
            return super().discs()
        low, least, greatest, high = discs(self.assembled)
        return low - self.entry_error, least, greatest, high + self.entry_error

    def annihilates(self, x: Block) -> bool:
        """Return whether M x is shown to be exactly 0.

        That is never so with a shift or a user's products, since we cannot know how those round.
        """
        return self.explicit and not self.origin and vanishes(self.T, x, adjoint=False)

    def precise(self, noise: float) -> AbstractContextManager[Precise] | None:
        return self._precise(noise) if self.explicit else None

    @contextmanager
    def _precise(self, noise: float) -> Iterator[Precise]:
        def times(x: Block) -> tuple[Block, np.ndarray]:
            image, errors = products.with_errors(x, False, noise)
            return self._shift_in_place(x, np.ascontiguousarray(image)), errors + self.entry_error

        with closing(PreciseProducts(self.T)) as products:
            yield times

    @property
    def z_matrix(self) -> bool:  # type: ignore[override]
        return self.explicit and off_diagonal_sign(self.T.block) == -self.sign

    @cached_property
    def assembled(self) -> RowBlock:
        block = (self.T if self.explicit else self.T.with_entries()).block
        return (
            block if not self.origin and self.sign > 0 else assembly.shifted(block, -self.origin, self.sign)
        )

    @cached_property
    def empty_columns(self) -> np.ndarray:
        return super().empty_columns if self.T.dense or self.origin else self.T.column_lengths == 0

    def diagonal(self) -> np.ndarray:
        part = self.space.part
        diagonal = self.T.block.local.diagonal(part.start).real if len(part) else np.empty(0)
        return self.sign * (diagonal - self.origin)

    def copied(self, gather: Callable[[RowBlock], RowBlock], dense: bool) -> Operator:
        other = HermitianOperator(self.T.copied(gather), self.origin, self.sign, self.semidefinite, self.dip)
        if dense:
            other.dense = self.dense.alone()
        return other
