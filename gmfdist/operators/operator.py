"""The self-adjoint operator M that a recurrence runs on."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import cached_property

import numpy as np

from gmfdist.backends.dense import DenseGram
from gmfdist.backends.protocols import Bases, Block, Precise
from gmfdist.operators.matrix import Matrix, as_dense_block
from gmfdist.parallel.floating import ROUNDING
from gmfdist.parallel.rowblock import RowBlock
from gmfdist.parallel.space import Space
from gmfdist.parallel.sums import CHAIN


class Operator(ABC):
    """An operator that is made from a matrix T, and is self-adjoint in the inner product of its ``space``.

    Recurrences run on a positive semidefinite M, and throughout the package σ² stands for an eigenvalue of
    that. An operator of unknown sign is made so by ``shifted``.

    A subclass must define ``times``, which is enough for polynomial methods and iterative solves. For direct
    solvers and inertia counts it also sets ``explicit`` and ``entries``, and defines ``assembled``,
    ``copied`` and ``shifted``. Every method is collective.
    """

    name = "A"
    """What the plan calls M."""
    exponent = 2
    """The ``image`` of a unit eigenvector has the norm σ to this power."""
    explicit = False
    """Whether the entries of M can be had."""
    semidefinite = False
    """Whether M is known to be positive semidefinite, apart from eigenvalues that count as zero."""
    dip = 0.0
    """How far below 0 those eigenvalues may lie."""
    entry_error = 0.0
    """How far M may be from the operator that the user means, even if its products are exact."""

    def __init__(self, T: Matrix, space: Space | None = None) -> None:
        """The ``space`` is by default that of the columns of T, with the Euclidean inner product."""
        self.T, self.comm, self.space = T, T.comm, space or T.column_space
        self.order = self.space.dimension
        self.scale = T.scale
        """The operator that the user means is this many times M, since T is A / T.scale."""

    @property
    def factor(self) -> Matrix | None:
        """A matrix F with M = FᴴF, if there is one. Recurrences on F are more accurate than those on M."""
        return None

    # Products

    @abstractmethod
    def times(self, x: Block, out: Block | None = None, *, formed: bool = False) -> Block:
        """Return M x as a new C-ordered block, for real or complex x.

        ``out`` offers storage for the result, which need not be used. ``formed`` allows a product with the
        assembled M, where that is faster and less accurate.
        """

    def rough_times(self, x: Block, formed: bool) -> Block:
        """Return M x in the fastest way, for an iteration whose result is checked afterwards.

        This may take a copy of T.
        """
        return self.times(x, formed=formed)

    def image(self, x: Block) -> Block:
        """Return the most accurate product that shows whether x is a null vector: F x, or else M x."""
        return self.times(x)

    def from_image(self, image: Block) -> Block:
        """Return M x, given the ``image`` of x."""
        return image

    def annihilates(self, x: Block) -> bool:
        """Return whether M x is shown to be exactly 0, for one vector x."""
        return False

    def precise(self, noise: float) -> AbstractContextManager[Precise] | None:
        """Return a product with more digits than ``times`` has, whose error is ``noise``; or else None."""
        return None

    def backward_error(self, top: float = np.inf) -> float:
        """Return the relative backward error of a product, if the greatest σ is ``top``.

        It includes the noise that a matrix-free T has shown so far, and the plain sum over the ranks.
        """
        size = top**self.exponent
        noise, in_entries = (self.T.noise() / size, self.entry_error / size) if top else (0.0, 0.0)
        return max(ROUNDING * max(1, self.comm.size / CHAIN), noise) + in_entries

    def shifted(self, origin: float, sign: int, semidefinite: bool = False, dip: float = 0.0) -> Operator:
        """Return sign · (M − origin), with the attributes ``semidefinite`` and ``dip`` as given."""
        return _Shifted(self, origin, sign, semidefinite, dip)

    def discs(self) -> tuple[float, float, float, float]:
        """Return what the entries alone show: low ≤ λmin ≤ least and greatest ≤ λmax ≤ high, in
        that order.
        """
        return -np.inf, np.inf, -np.inf, np.inf

    def random_unit_vector(self, stream: int) -> Block:
        """Return a block of one random vector of norm 1."""
        return self.space.random_unit_vector(stream, self.T.dtype)

    def bases(self, count: int, length: int, dtype: np.dtype) -> Bases:
        """Return storage for ``count`` bases, whose vectors have this ``length`` here."""
        return self.T.backend.bases(count, length, dtype)

    # Entries

    work = 0.0
    """The multiplications that it takes to assemble M."""
    entries = 0.0
    """About how many entries the assembled M has."""
    is_cheap = False
    """Whether a product with the assembled M costs no more than any other."""
    fills_in = False
    """Whether M is so much denser than its factor that the augmented matrix is the smaller."""
    full_rows: np.ndarray | None = None
    """Which of this rank's rows of the factor are to blame for that, if only a few are."""
    z_matrix = False
    """Whether M is known to have no positive entry off its diagonal."""

    @cached_property
    def assembled(self) -> RowBlock:
        """The rows of M. By default they are dense, and come from products with all unit vectors."""
        return as_dense_block(self.times, self.space, self.space, self.T.dtype)

    @cached_property
    def sparse_part(self) -> RowBlock:
        """The rows of M without the part that comes from the ``full_rows``."""
        return self.assembled

    @cached_property
    def dense(self) -> DenseGram:
        """M as a dense array that each rank holds whole."""
        return DenseGram(self.assembled, formed=True)

    @cached_property
    def empty_columns(self) -> np.ndarray:
        """Which of this rank's columns of M are known to be zero."""
        return np.zeros(len(self.space.part), bool)

    def diagonal(self) -> np.ndarray:
        """Return this rank's part of the diagonal of M."""
        part = self.space.part
        return self.assembled.local.diagonal(part.start).real if len(part) else np.empty(0)

    def stored(self) -> Operator:
        """Return M in a form that the dense methods can read, even if T is matrix-free."""
        return self

    def copied(self, gather: Callable[[RowBlock], RowBlock], dense: bool) -> Operator:
        """Return an ``explicit`` M on the ranks to which ``gather`` brings a matrix; ``dense`` too."""
        raise NotImplementedError

    def for_a_thread(self) -> Operator:
        """Return an M that shares these entries, and keeps its own counts. Do not close it."""
        other = copy.copy(self)
        other.T = self.T.for_a_thread()
        return other

    def close(self) -> None:  # noqa: B027  (most have nothing to free)
        """Free what M holds besides T."""


class _Shifted(Operator):
    """sign · (M − origin), known only by its products."""

    def __init__(self, M: Operator, origin: float, sign: int, semidefinite: bool, dip: float) -> None:
        super().__init__(M.T, M.space)
        self._M, self._origin, self._sign, self.semidefinite, self.dip = M, origin, sign, semidefinite, dip
        self.name, self.scale, self.entry_error = M.name, M.scale, M.entry_error + ROUNDING * abs(origin)

    def times(self, x: Block, out: Block | None = None, *, formed: bool = False) -> Block:
        return self._sign * (self._M.times(x, formed=formed) - self._origin * x)
