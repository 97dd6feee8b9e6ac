"""A Hermitian A as the recurrences see it: M is A itself, shifted and turned so as to be semidefinite."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
from scipy.linalg import blas

from gmfdist.backends.banded import product_by_diagonals
from gmfdist.backends.dense import DenseGram
from gmfdist.backends.protocols import Block, Product
from gmfdist.display.stopwatch import Stopwatch
from gmfdist.operators.matrix import Matrix, MatrixFree
from gmfdist.operators.noise import NoiseEstimator, check_pair
from gmfdist.operators.symmetry import off_diagonal_sign
from gmfdist.parallel import assembly
from gmfdist.parallel.floating import ROUNDING
from gmfdist.parallel.occupied import empty_columns
from gmfdist.parallel.rowblock import RowBlock


class HermitianMatrix(Matrix):
    """M = sign · (T − origin) stands wherever ``Matrix`` has TᴴT. Its rows must be split as its columns."""

    factored = False
    gram_fills_in = False
    origin, sign = 0.0, 1
    distance = 0.0
    """Bounds ‖T − A / scale‖, if rounding left the user's A not quite Hermitian."""

    def _product_of(self, stored: RowBlock) -> Product:
        banded = None if self.dense else product_by_diagonals(stored)
        return banded or super()._product_of(stored)

    def _noise_estimators(self, A: MatrixFree) -> tuple[list[NoiseEstimator], float]:
        """The adjoint product is never asked for, and need not exist."""
        estimator = NoiseEstimator(partial(self._multiply, False), self.comm)
        return [estimator], check_pair(
            estimator, estimator, A.columns, A.columns, self.dtype, self.comm, A.single
        )

    def seen_from(self, origin: float, sign: int, semidefinite: bool, dip: float = 0.0) -> HermitianMatrix:
        """With another M, on the same products. Only this one is to be closed."""
        other = self._without_cache()
        other.origin, other.sign, other.semidefinite, other.dip = origin, sign, semidefinite, dip
        return other

    def copied(self, gather: Callable[[RowBlock], RowBlock], dense: bool) -> Matrix:
        block = gather(self.block)
        other = HermitianMatrix(block, self.backend.on(block.comm), False, Stopwatch())
        other = other.seen_from(self.origin, self.sign, self.semidefinite, self.dip)
        if dense:
            other.dense_gram = self.dense_gram.alone()
        return other

    def adjoint(self, x: Block) -> Block:
        return self.apply(x)

    def shifted(self, x: Block, image: Block) -> Block:
        """M x, in the place of the ``image`` T x."""
        if self.origin and x.shape[1]:
            for row, into in zip(
                np.ascontiguousarray(x, image.dtype).view(float), image.view(float), strict=True
            ):
                blas.daxpy(row, into, a=-self.origin)
        return image if self.sign > 0 else np.negative(image, out=image)

    def gram(self, x: Block, out: Block | None = None, *, formed: bool = False) -> Block:
        if not self.explicit or self.long_sums or x.dtype != self.dtype:
            return self.shifted(x, np.ascontiguousarray(self.apply(x)))
        self.counts["products"] += len(x)
        return self.shifted(x, np.ascontiguousarray(self._product.apply(x, out)))

    @property
    def entry_error(self) -> float:
        """How far M may be from what the user means, even if its products are exact."""
        return ROUNDING * abs(self.origin) + self.distance

    def relative_errors(self, size: float) -> tuple[float, float]:
        return self.noise() / size**2, self.entry_error / size**2

    @cached_property
    def empty_columns(self) -> np.ndarray:
        return empty_columns(self.block) & (not self.origin)

    @cached_property
    def gram_block(self) -> RowBlock:
        plain = not self.origin and self.sign > 0
        return self.block if plain else assembly.shifted(self.block, -self.origin, self.sign)

    @cached_property
    def dense_gram(self) -> DenseGram:
        return DenseGram(self.gram_block, formed=True)

    def gram_diagonal(self) -> np.ndarray:
        local = self.block.local
        diagonal = local.diagonal(self.columns.start).real if len(self.columns) else np.empty(0)
        return self.sign * (diagonal - self.origin)

    @cached_property
    def gram_work(self) -> float:
        return 0.0

    @cached_property
    def gram_entries(self) -> float:
        return float(self.nonzeros or 0)

    @cached_property
    def gram_is_cheap(self) -> bool:
        return self.explicit and not self.dense

    @property
    def z_matrix(self) -> bool:
        return self.explicit and off_diagonal_sign(self.block) == -self.sign
