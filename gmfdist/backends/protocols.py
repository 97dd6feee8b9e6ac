"""What the mathematics asks of a backend.

A *block* is a C-ordered array of shape (count, local length): this rank's entries of ``count`` vectors,
one a row. Every method is collective unless it says otherwise.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Literal, NamedTuple, Protocol

import numpy as np

from gmfdist.parallel import Comm
from gmfdist.parallel.partition import Partitioner
from gmfdist.parallel.rowblock import RowBlock

MOST_DELAYED = 3000
"""The largest |m − n| for which an augmented system with a tiny diagonal is factorized.

The pivots of its m − n null vectors are delayed, and end up in one dense front.
"""
PIVOT_THRESHOLD = 0.1
"""A pivot is delayed if it is smaller than this fraction of the largest entry in its column."""
Block = np.ndarray
Solve = Callable[[Block], Block]
Precise = Callable[[Block], tuple[Block, np.ndarray]]
"""A function that returns M x in extra precision, and a bound on the error of each vector."""
Kind = Literal["definite", "quasidefinite", "indefinite", "general"]
"""What is known of the matrix of a linear system.

Every kind but "general" is Hermitian. That one is a Hermitian matrix plus a complex multiple of the identity.
"""


class Product(Protocol):
    """A linear map on blocks of its own scalar type."""

    def apply(self, x: Block, out: Block | None = None) -> Block:
        """Return the product with x. ``out`` offers storage for the result, which need not be used."""

    def adjoint(self, x: Block) -> Block: ...

    def close(self) -> None: ...


class Solver(Protocol):
    """A factorization, or an iterative method with its preconditioner."""

    stable: bool
    """Whether it is a Cholesky factorization, whose backward error is at rounding level."""

    def solve(self, x: Block, rtol: float) -> tuple[Block, bool]:
        """Return the solutions for the right-hand sides x, and whether they reached ``rtol``.

        Only an iterative method can miss it.
        """

    def close(self) -> None: ...


class Bases(Protocol):
    """One growing basis for each vector of a block, all of one size."""

    size: int
    """The number of vectors in each basis. Lowering it drops the last vectors."""

    def vectors(self, j: int) -> Block:
        """Return a view of basis j, which is valid until the next ``append``. Not collective."""

    def append(self, w: Block) -> None:
        """Append w[j] to basis j, for every j."""

    def project(self, w: Block, last: int, measure: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return h, where h[j] = (the ``last`` vectors of basis j)ᴴ w[j], and each ‖w[j]‖².

        The squared norms are computed only if ``measure`` is set. Both results come from one reduction.
        """

    def add(self, w: Block, h: np.ndarray) -> None:
        """Add to each w[j], in place, the last vectors of basis j with the coefficients h[j]."""

    def close(self) -> None: ...


class Fill(NamedTuple):
    """The predicted size of a Cholesky factor, and the operations to compute it."""

    entries: float
    flops: float
    tail: int = 0
    """The number of last columns that form one dense block.

    ``entries`` counts none of its entries, and ``flops`` leaves out its factorization.
    """


class Backend(Protocol):
    """The products, solvers and basis storage that one library provides on one communicator."""

    name: str
    comm: Comm
    direct: str | None
    """The library that factorizes on this communicator, if there is one."""
    direct_alone: str | None
    """The library that would factorize on a single rank."""
    partitioner: Partitioner | None
    """What partitions a graph in parallel, if anything does."""
    multigrid: str | None
    """The name of the algebraic multigrid preconditioner, if there is one."""
    customised: bool
    """Whether the user has set options for its solvers, so that LAPACK must not stand in for them."""
    counts_inertia: bool
    """Whether ``negatives`` pivots, and so gives inertia counts for a matrix with a tiny diagonal."""

    def on(self, comm: Comm) -> Backend:
        """Return a backend of this kind for ``comm``, sharing no mutable state. Not collective."""

    def product(self, matrix: RowBlock) -> Product: ...

    def dissection(self, matrix: RowBlock) -> np.ndarray | None:
        """Return a nested dissection order by breadth-first levels, if the backend has and can use one."""

    def factor(self, matrix: RowBlock, kind: Kind, thin: bool, ordered: bool = False) -> Solver:
        """Factorize the matrix, or raise ``SolverError``.

        ``thin`` says that the factor's columns will be short; ``ordered``, that ``dissection`` was applied.
        """

    def iterate(self, matrix: RowBlock, kind: Kind, easy: bool) -> Solver:
        """Return an iterative solver. ``easy`` says that the matrix is well conditioned."""

    def iterate_on(self, apply: Callable[[Block], Block], part: range, dtype: np.dtype, kind: Kind) -> Solver:
        """Return an iterative solver for a matrix that is known only by its products."""

    def negatives(self, matrix: RowBlock, check: Callable[[Solve], bool] | None = None) -> int | None:
        """Return the number of negative eigenvalues of a Hermitian matrix, or None if the count failed.

        ``check`` is given a function that solves with the factors, and rejects them by returning False.
        """

    def log_determinant(self, matrix: RowBlock) -> float | None:
        """Return the log-determinant of a Hermitian matrix, from a factorization without pivoting.

        The result is None unless that factorization shows the matrix to be positive definite.
        """

    def leading(self, apply: Callable[[Block], Block], start: Block, count: int, restarts: int) -> Block:
        """Return eigenvectors for the ``count`` largest eigenvalues of a Hermitian map.

        Only those that converge are returned, so there may be fewer.
        """

    def analyse(self, matrix: RowBlock) -> Fill | None:
        """Predict the fill of a Hermitian matrix, by an analysis far cheaper than the factorization."""

    def bases(self, count: int, length: int, dtype: np.dtype) -> Bases:
        """Return storage for ``count`` bases, whose vectors have ``length`` entries on this rank."""


class Resolvent(Protocol):
    """A solver for the shifted systems M − ξI, for any pole ξ."""

    high: float
    """An upper bound on √‖M‖."""
    inexact: bool
    """Whether the solves are iterative."""
    stable: bool
    """Whether every solve so far was by a Cholesky factorization of a Gram matrix without long sums."""
    reached: bool
    """Whether the last solve reached the accuracy asked for."""

    @property
    def least_root(self) -> float:
        """The least √|ξ| that should be asked for."""

    def solve(self, pole: complex, x: Block, accuracy: float, repeatable: bool = False) -> Block:
        """Return (M − ξI)⁻¹ x for the pole ξ, to about the relative ``accuracy``.

        If ``repeatable``, a second pass gets the same digits, whatever has been set up meanwhile.
        A complex pole is set up together with its conjugate.
        """

    def together(self, poles: Sequence[complex]) -> list[complex]:
        """Return the first pole, and those of the others whose solves can run concurrently with it.

        The first pole must already be set up.
        """

    def solve_each(self, blocks: Mapping[complex, Block], accuracy: float) -> dict[complex, Block]:
        """Solve for each pole with its own block. The poles must be a set that ``together`` returned."""
