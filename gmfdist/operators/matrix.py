"""The matrix T, which is A as the recurrences see it: scaled to a moderate norm, and perhaps transposed."""

from __future__ import annotations

import copy
import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np
import scipy.sparse as sp

from gmfdist.backends.long_sums import accurate_product
from gmfdist.backends.protocols import Backend, Block, Product
from gmfdist.display.stopwatch import Stopwatch
from gmfdist.errors import InputError
from gmfdist.operators.noise import NoiseEstimator, check_pair
from gmfdist.parallel import Comm, assembly
from gmfdist.parallel.floating import EPS
from gmfdist.parallel.norms import largest, norms, power_of_two
from gmfdist.parallel.random_vectors import Stream, gaussian
from gmfdist.parallel.rowblock import RowBlock
from gmfdist.parallel.space import Space, units
from gmfdist.parallel.sums import CHAIN

# These only tune speed.
_FEW = 2  # So many vectors go through a product in several stages at once.
BLOCK = 64  # So many vectors of a long list are multiplied together.


@dataclass(frozen=True)
class MatrixFree:
    """A matrix known only by its products."""

    product: Product
    shape: tuple[int, int]
    rows: range
    columns: range
    dtype: np.dtype
    comm: Comm
    single: bool = False
    """Whether the user's operator declares less than double precision."""


def by_parts(linear: Callable[[Block], Block], x: Block, dtype: np.dtype) -> Block:
    """Apply a linear map of scalar type ``dtype`` to a block that may have the other type."""
    if x.dtype == dtype:
        return linear(x)
    if dtype.kind == "c":
        return linear(x.astype(dtype))
    both = linear(np.concatenate([x.real, x.imag]))
    return both[: len(x)] + 1j * both[len(x) :]


def _few_at_once(linear: Callable[[Block], Block], x: Block) -> Block:
    """Apply a map of several stages to a few vectors at a time, so that its intermediates stay in cache."""
    first = linear(x[:_FEW])
    if len(x) <= _FEW:
        return first
    y = np.empty((len(x), first.shape[1]), first.dtype)
    y[:_FEW] = first
    for at in range(_FEW, len(x), _FEW):
        y[at : at + _FEW] = linear(x[at : at + _FEW])
    return y


def largest_entry(A: RowBlock) -> float:
    """Return the largest modulus in A, within a factor √2, and refuse NaN and inf. Collective."""
    size = largest(A.comm, assembly.entries(A.local))
    if not math.isfinite(size):
        raise InputError(f"A holds {'NaN' if math.isnan(size) else 'inf'}: every entry must be finite")
    return size


def as_dense_block(
    linear: Callable[[Block], Block], rows: Space, columns: Space, dtype: np.dtype
) -> RowBlock:
    """Return the dense matrix of a linear map, from its products with all unit vectors. Collective."""
    n = columns.dimension
    local = np.empty((len(rows.part), n), dtype, order="F")
    for first in range(0, n, BLOCK):
        local[:, first : first + BLOCK] = linear(units(columns.part, range(n)[first : first + BLOCK])).T
    return RowBlock(local, (rows.dimension, n), rows.part.start, rows.comm, columns.part)


class Matrix:
    """The matrix T = A / scale, or its adjoint if it is ``flipped``.

    It counts its products. Its methods are collective.
    """

    def __init__(
        self, source: RowBlock | MatrixFree, backend: Backend, flipped: bool, stopwatch: Stopwatch
    ) -> None:
        self.stopwatch = stopwatch
        self.backend, self.comm, self.flipped = backend, source.comm, flipped
        self.shape = source.shape[::-1] if flipped else source.shape
        self.rows, self.columns = (source.columns, source.rows) if flipped else (source.rows, source.columns)
        self.counts: Counter[str] = Counter(products=0, solves=0)
        self.scale = 1.0
        self.nonzeros: int | None = None
        self._stored: RowBlock | None = None
        self._plain_product: Product | None = None
        self._estimators: list[NoiseEstimator] = []
        self._flaw = 0.0
        self.longest = 0
        """The most terms that one rank adds up for an entry of a product."""
        self.long_sums = False
        """Whether a row or a column is so long that a plain sum over it may drift."""
        if isinstance(source, MatrixFree):
            self.dtype, self._product = source.dtype, source.product
            self._watch_noise(source)
            return
        self._choose_scale(largest_entry(source))
        self._stored = source if self.scale == 1 else replace(source, local=source.local / self.scale)
        self.nonzeros = int(self.comm.sum(assembly.entries(source.local).size))
        self.dtype = source.local.dtype
        self.longest = assembly.longest_sum(self._stored)
        self.long_sums, self._product = self.longest > CHAIN, self._product_of(self._stored)

    def _product_of(self, stored: RowBlock) -> Product:
        return accurate_product(self.backend, stored, self.longest)

    def _choose_scale(self, size: float) -> None:
        if size and not 1e-9 < size < 1e9:
            self.scale = power_of_two(size)

    def _watch_noise(self, A: MatrixFree) -> None:
        """Choose the scale of a matrix-free A from one product, and begin to estimate the products' noise."""
        x = gaussian(0, A.columns, Stream.OPERATOR_INPUT)[None]
        self._choose_scale(largest(self.comm, self._multiply(False, x)))
        self._estimators, self._flaw = self._noise_estimators(A)

    def _noise_estimators(self, A: MatrixFree) -> tuple[list[NoiseEstimator], float]:
        forward, backward = (
            NoiseEstimator(partial(self._multiply, adjoint), self.comm) for adjoint in (False, True)
        )
        flaw = check_pair(forward, backward, A.rows, A.columns, self.dtype, self.comm, A.single)
        return [forward, backward], flaw

    def noise(self) -> float:
        """Return the largest error seen in a user's products, for a vector of norm 1, or 0 if A is stored."""
        return max([self._flaw, *(estimator.noise for estimator in self._estimators)])

    @property
    def row_space(self) -> Space:
        """The space of the products T x."""
        return Space(self.comm, self.shape[0], self.rows)

    @property
    def column_space(self) -> Space:
        """The space of the vectors x that T multiplies."""
        return Space(self.comm, self.shape[1], self.columns)

    def _view(self) -> Self:
        """Return a matrix with the same products and counts, and without the cached blocks."""
        other = copy.copy(self)
        for name in ("block", "augmented"):
            vars(other).pop(name, None)
        return other

    def turned(self) -> Matrix:
        """Return Tᴴ, which shares the products of T. Do not close it."""
        other = self._view()
        other.flipped, other.shape = not self.flipped, self.shape[::-1]
        other.rows, other.columns = self.columns, self.rows
        return other

    def with_entries(self) -> Self:
        """Return a matrix-free T with a dense ``block``, for the dense methods alone. Do not close it."""
        other = self._view()
        other.block = as_dense_block(self.apply, self.row_space, self.column_space, self.dtype)
        return other

    def for_a_thread(self) -> Self:
        """Return a T that shares these entries and products, and keeps its own counts. Do not close it."""
        other = copy.copy(self)
        other.backend, other.counts, other.stopwatch = self.backend.on(self.comm), Counter(), Stopwatch()
        return other

    def copied(self, gather: Callable[[RowBlock], RowBlock]) -> Self:
        """Return T on the group of ranks to which ``gather`` brings a matrix."""
        block = gather(self.block)
        return type(self)(block, self.backend.on(block.comm), False, Stopwatch())

    @property
    def stored(self) -> RowBlock | None:
        """The entries of A / scale, which are never flipped, or None if A is matrix-free."""
        return self._stored

    @property
    def explicit(self) -> bool:
        """Whether the entries of A are stored."""
        return self._stored is not None

    @property
    def dense(self) -> bool:
        """Whether A is stored as a dense array."""
        return self._stored is not None and not sp.issparse(self._stored.local)

    def _multiply(self, adjoint: bool, x: Block) -> Block:
        self.counts["products"] += len(x)
        times = self._product.adjoint if adjoint else self._product.apply
        y = by_parts(
            partial(_few_at_once, times) if self.long_sums and not self.dense else times, x, self.dtype
        )
        if self.explicit:
            return y
        if not math.isfinite(largest(self.comm, y)):
            raise InputError("a product with A gave NaN or inf: every entry must be finite")
        return y if self.scale == 1 else y / self.scale

    def _times(self, x: Block, adjoint: bool) -> Block:
        return self._estimators[adjoint](x) if self._estimators else self._multiply(adjoint, x)

    def apply(self, x: Block) -> Block:
        """Return T times each vector of the block."""
        return self._times(x, self.flipped)

    def adjoint(self, x: Block) -> Block:
        """Return Tᴴ times each vector of the block."""
        return self._times(x, not self.flipped)

    def plain_gram(self, x: Block) -> Block:
        """Return TᴴT x for a stored T with plain sums, however long they are."""
        assert self._stored is not None
        plain = self._plain_product = self._plain_product or self.backend.product(self._stored)
        self.counts["products"] += 2 * len(x)
        first, second = (plain.adjoint, plain.apply) if self.flipped else (plain.apply, plain.adjoint)
        return by_parts(lambda block: second(first(block)), x, self.dtype)

    @cached_property
    def block(self) -> RowBlock:
        """This rank's rows of T."""
        assert self._stored is not None
        return assembly.adjoint(self._stored) if self.flipped else self._stored

    @cached_property
    def augmented(self) -> RowBlock:
        """This rank's rows of the augmented matrix [[0, T], [Tᴴ, 0]]."""
        return assembly.bipartite(self.block)

    def norm_bound(self) -> float:
        """Return a rigorous upper bound on ‖T‖₂, which is infinite if T is matrix-free.

        It is the Frobenius norm, or for a sparse T √(‖T‖₁ ‖T‖∞) if that is less.
        """
        if self._stored is None:
            return math.inf
        local = self._stored.local
        values = assembly.entries(local).ravel("K")
        bound = float(norms(self.comm, values[None])[0])
        if not self.dense:
            by_row, by_column = assembly.largest_sums(self._stored)
            terms = max(self.shape) if self.long_sums else CHAIN * self.comm.size
            bound = min(bound, math.sqrt(by_row * by_column) * (1 + terms * EPS))
        return bound

    def close(self) -> None:
        """Free the backend's products."""
        for product in (self._product, self._plain_product):
            if product is not None:
                product.close()
