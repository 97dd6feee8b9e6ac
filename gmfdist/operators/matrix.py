"""A as the recurrences see it: scaled to a moderate norm, turned tall, and counting its products."""

from __future__ import annotations

import copy
import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np
import scipy.sparse as sp

from gmfdist.backends.banded import product_by_diagonals
from gmfdist.backends.dense import DenseGram
from gmfdist.backends.gram import TO_FACTORIZE, gram
from gmfdist.backends.long_sums import accurate_product
from gmfdist.backends.protocols import Backend, Bases, Block, Factor, Product
from gmfdist.display.stopwatch import Stopwatch
from gmfdist.errors import InputError
from gmfdist.operators.full_rows import full_rows, without
from gmfdist.operators.noise import NoiseEstimator, check_pair
from gmfdist.parallel import Comm, assembly
from gmfdist.parallel.floating import EPS
from gmfdist.parallel.norms import largest, normalized, norms, power_of_two
from gmfdist.parallel.occupied import empty_columns
from gmfdist.parallel.random_vectors import Stream, gaussian
from gmfdist.parallel.rowblock import RowBlock
from gmfdist.parallel.sums import CHAIN

_SHORT_ROWS = 16
"""Rows of about this length overlap little: TᴴT has nearly an entry for each multiplication."""
_SAMPLED_COLUMNS, _FEW = 128, 2
_FILLS_IN = 60, 10  # times the entries of T: the work to form TᴴT, and its entries
_TOO_LARGE_TO_KEEP = 2e7  # entries of TᴴT a rank, which are seldom factorized, and can be formed again
_ALWAYS_FORMED = 1e6  # so much work is too little to matter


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
    """Whether it declares less than double precision."""


def by_parts(linear: Callable[[Block], Block], x: Block, dtype: np.dtype) -> Block:
    """Apply a linear map of scalar type ``dtype`` to a block that may have the other type."""
    if x.dtype == dtype:
        return linear(x)
    if dtype.kind == "c":
        return linear(x.astype(dtype))
    both = linear(np.concatenate([x.real, x.imag]))
    return both[: len(x)] + 1j * both[len(x) :]


def _few_at_once(linear: Callable[[Block], Block], x: Block) -> Block:
    """For a map in several stages, whose intermediate results then stay in the cache."""
    first = linear(x[:_FEW])
    if len(x) <= _FEW:
        return first
    y = np.empty((len(x), first.shape[1]), first.dtype)
    y[:_FEW] = first
    for at in range(_FEW, len(x), _FEW):
        y[at : at + _FEW] = linear(x[at : at + _FEW])
    return y


def largest_entry(A: RowBlock) -> float:
    """Refuses NaN and inf. Collective."""
    size = largest(A.comm, assembly.entries(A.local))
    if not math.isfinite(size):
        raise InputError(f"A holds {'NaN' if math.isnan(size) else 'inf'}: every entry must be finite")
    return size


def units(part: range, indices: Sequence[int] | np.ndarray) -> Block:
    """This rank's part of those columns of the identity."""
    return (np.array(indices)[:, None] == np.arange(part.start, part.stop)).astype(float)


def random_unit_vector(T: Matrix, stream: int) -> Block:
    """The same at every rank count, and independent of the user's vectors and of other streams."""
    return normalized(T.comm, gaussian(0, T.columns, stream)[None].astype(T.dtype))[0]


class Matrix:
    """T = A / scale, or its adjoint if ``flipped``. Implements ``protocols.Factor``."""

    factored = True
    """Whether M is TᴴT."""
    semidefinite = True
    """Whether M is known to be, but for eigenvalues that count as zero."""
    dip = 0.0
    """How far below 0 those may lie."""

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
        self._gram_product: Product | None = None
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
        """The largest error found in a user's products so far, for a vector of norm 1; 0 if A is stored."""
        return max([self._flaw, *(estimator.noise for estimator in self._estimators)])

    def relative_errors(self, size: float) -> tuple[float, float]:
        """That noise, and any error in the entries, relative to what rounding acts on if σmax is ``size``."""
        return self.noise() / size, 0.0

    def _without_cache(self) -> Self:
        other = copy.copy(self)
        for name, member in vars(Matrix).items():
            if isinstance(member, cached_property):
                vars(other).pop(name, None)
        return other

    def turned(self) -> Matrix:
        """Tᴴ, on the same products. Only this one is to be closed."""
        other = self._without_cache()
        other.flipped, other.shape = not self.flipped, self.shape[::-1]
        other.rows, other.columns, other._gram_product = self.columns, self.rows, None
        other.gram_is_cheap = False
        return other

    def copied(self, gather: Callable[[RowBlock], RowBlock], dense: bool) -> Matrix:
        """T on the group of ranks to which ``gather`` brings a matrix, and if ``dense`` its dense TᴴT."""
        block = gather(self.block)
        other = Matrix(block, self.backend.on(block.comm), False, Stopwatch())
        other.gram_work, other.gram_entries = self.gram_work, self.gram_entries
        if dense:
            other.dense_gram = self.dense_gram.alone()
        elif "gram_block" in vars(self):
            other.gram_block = gather(self.gram_block)
        return other

    def with_entries(self, at_once: int) -> Self:
        """A matrix-free T with a dense ``block``, for the dense methods alone. It is not to be closed."""
        other, n = self._without_cache(), self.shape[1]
        local = np.empty((len(self.rows), n), self.dtype, order="F")
        for first in range(0, n, at_once):
            local[:, first : first + at_once] = self.apply(
                units(self.columns, range(n)[first : first + at_once])
            ).T
        other.block = RowBlock(local, self.shape, self.rows.start, self.comm, self.columns)
        return other

    def for_a_thread(self) -> Matrix:
        """On the same entries and products, with accounts of its own. It is not to be closed."""
        other = copy.copy(self)
        other.backend, other.counts, other.stopwatch = self.backend.on(self.comm), Counter(), Stopwatch()
        return other

    @property
    def stored(self) -> RowBlock | None:
        """The entries of A / scale, which are not flipped; None if A is matrix-free."""
        return self._stored

    @property
    def explicit(self) -> bool:
        return self._stored is not None

    @property
    def dense(self) -> bool:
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
        return self._times(x, self.flipped)

    def adjoint(self, x: Block) -> Block:
        return self._times(x, not self.flipped)

    def gram(self, x: Block, out: Block | None = None, *, formed: bool = False) -> Block:
        if not (formed and self.gram_is_cheap):
            return self.adjoint(self.apply(x))
        if self._gram_product is None:
            longest = int(self.comm.max(np.diff(self.gram_block.local.indptr).max(initial=0)))
            banded = product_by_diagonals(self.gram_block)
            self._gram_product = banded or accurate_product(self.backend, self.gram_block, longest)
            if (banded or self.comm.size > 1) and self.gram_work > _TOO_LARGE_TO_KEEP * self.comm.size:
                del self.gram_block  # The product has a copy.
        self.counts["products"] += 2 * len(x)
        if x.dtype == self.dtype:
            return self._gram_product.apply(x, out)
        return by_parts(self._gram_product.apply, x, self.dtype)

    def rough_gram(self, x: Block, formed: bool) -> Block:
        """With plain sums, however long, for an iteration whose result is checked."""
        if not self.long_sums or (formed and self.gram_is_cheap):
            return self.gram(x, formed=formed)
        assert self._stored is not None
        plain = self._plain_product = self._plain_product or self.backend.product(self._stored)
        self.counts["products"] += 2 * len(x)
        first, second = (plain.adjoint, plain.apply) if self.flipped else (plain.apply, plain.adjoint)
        return by_parts(lambda block: second(first(block)), x, self.dtype)

    @cached_property
    def block(self) -> RowBlock:
        """The rows of T."""
        assert self._stored is not None
        return assembly.adjoint(self._stored) if self.flipped else self._stored

    @cached_property
    def empty_columns(self) -> np.ndarray:
        """Which of this rank's they are. T has some only where h(0) acts on them."""
        return empty_columns(self.block)

    @cached_property
    def gram_block(self) -> RowBlock:
        return gram(self.block, CHAIN if self.gram_is_cheap else TO_FACTORIZE)

    @cached_property
    def dense_gram(self) -> DenseGram:
        return DenseGram(self.block)

    def gram_diagonal(self) -> np.ndarray:
        """This rank's part of it, for a stored T."""
        assert self._stored is not None
        return assembly.squared_norms(self._stored, of_rows=self.flipped)

    @cached_property
    def bipartite_block(self) -> RowBlock:
        return assembly.bipartite(self.block)

    @cached_property
    def gram_work(self) -> float:
        """Σ (entries of a row)²: the multiplications that form TᴴT, and a bound on its entries."""
        if self.dense:
            return float(self.shape[0]) * self.shape[1] ** 2
        lengths = np.diff(self.block.local.indptr).astype(float)
        return float(self.comm.sum(lengths @ lengths))

    @cached_property
    def gram_entries(self) -> float:
        """Of TᴴT. Where rows are long enough to overlap much, an estimate from some of its columns."""
        n, most = self.shape[1], min(self.gram_work, float(self.shape[1]) ** 2)
        if self.dense or self.gram_work <= _SHORT_ROWS * (self.nonzeros or 0):
            return most
        local, some = self.block.local, np.unique(np.linspace(0, n - 1, _SAMPLED_COLUMNS).astype(int))
        least = float(self.comm.max(np.diff(local.indptr).max(initial=0))) ** 2
        if least > _SHORT_ROWS * (self.nonzeros or 0):  # and even a sample would be large
            return most
        pattern, ids = assembly.compressed(
            assembly.csr(np.ones(local.nnz, bool), local.indices, local.indptr, n)
        )
        picked = pattern[:, np.flatnonzero(np.isin(ids, some))]
        return min(most, max(least, float(self.comm.sum((picked.T.tocsr() @ pattern).nnz)) * n / len(some)))

    @property
    def _most_work(self) -> float:
        return _FILLS_IN[0] * (self.nonzeros or 0) + _ALWAYS_FORMED

    @property
    def gram_fills_in(self) -> bool:
        """Whether long rows would make TᴴT far denser than T, so that the augmented system is the smaller."""
        if self.nonzeros is None or self.dense or min(self.gram_work, self.shape[1] ** 2) <= self._most_work:
            return False
        return self.gram_entries > _FILLS_IN[1] * self.nonzeros

    @cached_property
    def full_rows(self) -> np.ndarray | None:
        """Those of this rank that are to blame for it, if only a few are."""
        return full_rows(self.block, self.gram_work, self._most_work) if self.gram_fills_in else None

    @cached_property
    def sparse_gram(self) -> RowBlock:
        """TᴴT without the part of those rows."""
        return self.gram_block if self.full_rows is None else gram(without(self.block, self.full_rows))

    @cached_property
    def gram_is_cheap(self) -> bool:
        """Whether a product with the assembled TᴴT costs less than one with T and one with Tᴴ."""
        return self.nonzeros is not None and not self.dense and self.gram_work <= 3 * self.nonzeros

    @property
    def z_matrix(self) -> bool:
        """Whether M is known to have no positive entry off its diagonal."""
        return False

    def norm_bound(self) -> float:
        """A certain upper bound on ‖T‖₂: the Frobenius norm, or √(‖T‖₁ ‖T‖∞)."""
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
        for product in (self._product, self._gram_product, self._plain_product):
            if product is not None:
                product.close()


class Gram:
    """The M of T. Implements ``protocols.Hermitian``."""

    def __init__(self, T: Matrix) -> None:
        self.comm, self.order, self.part = T.comm, T.shape[1], T.columns
        self.factor: Factor | None = T if T.factored else None
        self._T, self.any_length = T, T.explicit

    def times(self, x: Block, out: Block | None = None, *, formed: bool = False) -> Block:
        return self._T.gram(x, out, formed=formed)

    def bases(self, count: int, length: int, dtype: np.dtype) -> Bases:
        return self._T.backend.bases(count, length, dtype)
