"""The matrix T, which is A as the recurrences see it: scaled to a moderate norm, and perhaps transposed."""

from __future__ import annotations

import copy
import math
import weakref
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self, cast

import numpy as np
import scipy.sparse as sp

from gmfdist.backends.cut_product import CutProduct
from gmfdist.backends.long_sums import accurate_product, longest_sum
from gmfdist.backends.protocols import Backend, Block, Product
from gmfdist.display.stopwatch import Stopwatch
from gmfdist.errors import InputError
from gmfdist.operators.noise import NoiseEstimator, check_pair
from gmfdist.parallel import Comm, assembly
from gmfdist.parallel.columns import UsedColumns
from gmfdist.parallel.floating import EPS
from gmfdist.parallel.line_sums import column_lengths, largest_sums, places, squared_norms
from gmfdist.parallel.moves import EntryMap
from gmfdist.parallel.norms import largest, norms, power_of_two
from gmfdist.parallel.random_vectors import Stream, gaussian
from gmfdist.parallel.rowblock import RowBlock
from gmfdist.parallel.space import Space, units
from gmfdist.parallel.sums import CHAIN

BLOCK = 64
"""So many vectors of a long list are multiplied together. This only tunes speed."""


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
    joined = np.empty((len(x), both.shape[1]), complex)
    joined.real, joined.imag = both[: len(x)], both[len(x) :]
    return joined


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


class _Restorable:
    """Gives the stored matrix without keeping it in memory, since its product has indices of its own.

    If nothing else holds the matrix, it is restored from the product.
    """

    def __init__(self, A: RowBlock, product: CutProduct) -> None:
        self._held: Callable[[], Any] = weakref.ref(A.local)
        self._rest, self.product = replace(A, local=None), product

    def forget(self) -> None:
        """Restore the matrix the next time, whoever still holds it."""
        self._held = lambda: None

    def __call__(self) -> RowBlock:
        if (local := self._held()) is None:
            self._held = weakref.ref(local := self.product.restored())
        return replace(self._rest, local=local)


class Matrix:
    """The matrix T = A / scale, or its adjoint if it is ``flipped``.

    It counts its products. Its methods are collective.
    """

    def __init__(
        self,
        source: RowBlock | MatrixFree,
        backend: Backend,
        flipped: bool,
        stopwatch: Stopwatch,
        budget: float = math.inf,
    ) -> None:
        """``budget`` is the memory of a rank."""
        self._budget = budget
        self.stopwatch = stopwatch
        self.backend, self.comm, self.flipped = backend, source.comm, flipped
        self.shape = source.shape[::-1] if flipped else source.shape
        self.rows, self.columns = (source.columns, source.rows) if flipped else (source.rows, source.columns)
        self.layouts: tuple[EntryMap | None, EntryMap | None] = None, None
        """How the rows and the columns of A came to their order here, if that is not the user's."""
        self.counts: Counter[str] = Counter(products=0, solves=0)
        self.scale = 1.0
        self.nonzeros: int | None = None
        self.explicit = isinstance(source, RowBlock)
        """Whether the entries of A are stored."""
        self.dense = isinstance(source, RowBlock) and not sp.issparse(source.local)
        """Whether they are stored as a dense array."""
        self.nonnegative = False
        """Whether they are sparse and real, and none is negative."""
        self.in_tiles = False
        """Whether any rank has put its entries in tiles."""
        self.ghosts = 0
        """The most entries of a vector that a rank needs from others for a product with a sparse T."""
        self.memory: int | None = None
        """The bytes of A on this rank, if T has a form of its own from which ``stored`` is restored."""
        self._stored: Callable[[], RowBlock | None] = lambda: None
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
        self._store(source if self.scale == 1 else replace(source, local=source.local / self.scale))

    def _store(self, A: RowBlock) -> None:
        """Build the product with the stored A / scale, and note the facts that need its entries."""
        local, values = A.local, assembly.entries(A.local)
        self.nonzeros, self.dtype = int(self.comm.sum(values.size)), local.dtype
        used = None if self.dense else UsedColumns.of(local)
        self.longest = longest_sum(A, used)
        self.long_sums = self.longest > CHAIN
        if used:
            self._pointers, self._column_lengths = local.indptr, column_lengths(A, used)
            negative = self.dtype.kind == "c" or values.min(initial=0) < 0
            negative, ghosts = self.comm.max([negative, used.count_outside(A.columns)])
            self.nonnegative, self.ghosts = not negative, int(ghosts)
        self._product = self._product_of(A, used)
        self._stored = lambda: A
        if isinstance(self._product, CutProduct):
            self._stored, self.memory = _Restorable(A, self._product), self._product.nbytes

    def tile(self, memory: float, overwrite: bool = False) -> None:
        """Use up to so many bytes to speed up the products with a large, scattered T.

        With ``overwrite``, the values of the matrix that T was made from may be left in another order.
        """
        if isinstance(self._stored, _Restorable) and self.memory is not None:
            added = self._stored.product.tile(memory, overwrite)
            self.memory, self.in_tiles = self.memory + added, bool(self.comm.max(added))
            if added and overwrite:
                self._stored.forget()

    def _product_of(self, stored: RowBlock, used: UsedColumns | None) -> Product:
        return accurate_product(self.backend, stored, used, self._budget)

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
        return Space(self.comm, self.shape[0], self.rows, layout=self.layouts[self.flipped])

    @property
    def column_space(self) -> Space:
        """The space of the vectors x that T multiplies."""
        return Space(self.comm, self.shape[1], self.columns, layout=self.layouts[not self.flipped])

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
        return self._stored()

    @property
    def values(self) -> np.ndarray:
        """This rank's stored entries of A / scale, in the order that ``product_with`` takes."""
        if isinstance(self._product, CutProduct):
            return self._product.values
        return assembly.entries(cast(RowBlock, self.stored).local)

    def product_with(self, values: np.ndarray) -> Product:
        """Return the product with a matrix that has the pattern of the stored one, and these ``values``."""
        if isinstance(self._product, CutProduct):
            return self._product.with_values(values)
        A = cast(RowBlock, self.stored)
        local = values if self.dense else assembly.csr(values, A.local.indices, A.local.indptr, A.shape[1])
        return accurate_product(self.backend, replace(A, local=local))

    @property
    def row_lengths(self) -> np.ndarray:
        """The number of entries in each of this rank's rows of a sparse T. This is not collective."""
        return self._column_lengths if self.flipped else np.diff(self._pointers)

    @property
    def column_lengths(self) -> np.ndarray:
        """The same for its columns."""
        return self.turned().row_lengths

    def places(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the local rows and the columns of a sparse A's entries, in chunks. This is not collective."""
        cut = self._product
        return cut.places() if isinstance(cut, CutProduct) else places(cast(RowBlock, self.stored).local)

    def squared_norms(self, of_rows: bool) -> np.ndarray:
        """Return the squared 2-norms of this rank's rows or columns of a stored T."""
        of_stored_rows, cut = of_rows != self.flipped, self._product
        if not isinstance(cut, CutProduct):
            return squared_norms(cast(RowBlock, self.stored), of_stored_rows)
        values = np.abs(cut.values)
        squares = cut.with_values(np.square(values, out=values))
        ones = np.ones((1, len(self.columns if of_rows else self.rows)))
        return (squares.apply(ones) if of_stored_rows else squares.adjoint(ones))[0]

    def _multiply(self, adjoint: bool, x: Block) -> Block:
        self.counts["products"] += len(x)
        times = self._product.adjoint if adjoint else self._product.apply
        y = by_parts(times, x, self.dtype)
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
        """Return TᴴT x for a stored T with plain sums, however long they are. This takes a copy of T."""
        plain = self._plain_product = self._plain_product or self.backend.product(cast(RowBlock, self.stored))
        self.counts["products"] += 2 * len(x)
        first, second = (plain.adjoint, plain.apply) if self.flipped else (plain.apply, plain.adjoint)
        return by_parts(lambda block: second(first(block)), x, self.dtype)

    @cached_property
    def block(self) -> RowBlock:
        """This rank's rows of T."""
        stored = self.stored
        assert stored is not None
        return assembly.adjoint(stored) if self.flipped else stored

    @cached_property
    def augmented(self) -> RowBlock:
        """This rank's rows of the augmented matrix [[0, T], [Tᴴ, 0]]."""
        return assembly.bipartite(self.block)

    def norm_bound(self) -> float:
        """Return a rigorous upper bound on ‖T‖₂, which is infinite if T is matrix-free.

        It is the Frobenius norm, or for a sparse T √(‖T‖₁ ‖T‖∞) if that is less. The latter is left out
        if T is ``nonnegative``, since the first step that encloses σmax then does better.
        """
        if (stored := self.stored) is None:
            return math.inf
        bound = float(norms(self.comm, assembly.entries(stored.local).ravel("K")[None])[0])
        if not self.dense and not self.nonnegative:
            by_row, by_column = largest_sums(stored)
            terms = max(self.shape) if self.long_sums else CHAIN * self.comm.size
            bound = min(bound, math.sqrt(by_row * by_column) * (1 + terms * EPS))
        return bound

    def close(self) -> None:
        """Free the backend's products."""
        for product in (self._product, self._plain_product):
            if product is not None:
                product.close()
