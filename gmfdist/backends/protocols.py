"""What the mathematics asks of a backend.

A *block* is a C-ordered array of shape (count, local length): this rank's entries of ``count`` vectors,
one a row. Every method is collective unless it says otherwise.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Literal, NamedTuple, Protocol

import numpy as np

from gmfdist.parallel import Comm
from gmfdist.parallel.rowblock import RowBlock

MOST_DELAYED = 3000
"""With a tiny diagonal, the pivots of the augmented system's m − n null vectors end up in one dense front."""
PIVOT_THRESHOLD = 0.1
"""A pivot that is smaller than this share of its column is put off."""
Block = np.ndarray
Solve = Callable[[Block], Block]
Precise = Callable[[Block], tuple[Block, np.ndarray]]
"""M x with more digits than an ordinary product has, and a bound on the error of each."""
Kind = Literal["definite", "quasidefinite", "indefinite", "general"]
"""What is known of a matrix to be solved with; all but the last are Hermitian."""


class Product(Protocol):
    """A linear map on blocks of its own scalar type."""

    def apply(self, x: Block, out: Block | None = None) -> Block:
        """The product; ``out`` offers storage for it, which need not be used."""

    def adjoint(self, x: Block) -> Block: ...

    def close(self) -> None: ...


class Solver(Protocol):
    """A factorization, or an iterative method with its preconditioner."""

    stable: bool
    """Whether it is a Cholesky factorization, whose backward error is at rounding level."""

    def solve(self, x: Block, rtol: float) -> tuple[Block, bool]:
        """The solutions, and whether an iterative method reached ``rtol``."""

    def close(self) -> None: ...


class Bases(Protocol):
    """One growing basis for each vector of a block, all of one size."""

    size: int
    """Lowering it drops the last vectors."""

    def vectors(self, j: int) -> Block:
        """A view of basis j, valid until the next ``append``. Not collective."""

    def append(self, w: Block) -> None: ...

    def project(self, w: Block, last: int, measure: bool) -> tuple[np.ndarray, np.ndarray]:
        """h[j] = (the ``last`` vectors of basis j)ᴴ w[j], and if asked each ‖w[j]‖², in one reduction."""

    def add(self, w: Block, h: np.ndarray) -> None:
        """w[j] += (the last vectors of basis j) h[j]."""

    def close(self) -> None: ...


class Fill(NamedTuple):
    """The predicted size of a Cholesky factor, and the operations to compute it."""

    entries: float
    flops: float
    tail: int = 0
    """The last columns, which are one dense block. The other two leave them out."""


class Backend(Protocol):
    name: str
    comm: Comm
    direct: str | None
    """The library that factorizes on this communicator, if there is one."""
    direct_alone: str | None
    """The one that would on a single rank."""
    multigrid: str | None
    customised: bool
    """Whether the user has set options for its solvers, so that LAPACK must not stand in for them."""
    counts_inertia: bool
    """Whether ``negatives`` pivots, and so can count for a matrix with a tiny diagonal."""

    def on(self, comm: Comm) -> Backend:
        """One like it for those ranks, which shares nothing that can change. Not collective."""

    def product(self, matrix: RowBlock) -> Product: ...

    def dissection(self, matrix: RowBlock) -> np.ndarray | None:
        """A nested dissection by breadth-first levels, if this backend has one and could use it."""

    def factor(self, matrix: RowBlock, kind: Kind, thin: bool, ordered: bool = False) -> Solver:
        """Factorize, or raise ``SolverError``.

        ``thin`` says that the factor's columns will be short; ``ordered``, that ``dissection`` was applied.
        """

    def iterate(self, matrix: RowBlock, kind: Kind, easy: bool) -> Solver:
        """An iterative solver; ``easy`` says that the matrix is well conditioned."""

    def iterate_on(self, apply: Callable[[Block], Block], part: range, dtype: np.dtype, kind: Kind) -> Solver:
        """An iterative solver for a matrix known only by its products."""

    def negatives(self, matrix: RowBlock, check: Callable[[Solve], bool] | None = None) -> int | None:
        """How many eigenvalues of a Hermitian matrix are negative; None if that could not be told.

        ``check`` may solve with the factors that were counted, and reject them.
        """

    def log_determinant(self, matrix: RowBlock) -> float | None:
        """Of a Hermitian matrix, by a factorization without pivots; None unless that shows it definite."""

    def leading(self, apply: Callable[[Block], Block], start: Block, count: int, restarts: int) -> Block:
        """Eigenvectors of a Hermitian map, for its largest eigenvalues: those of so many that converge."""

    def analyse(self, matrix: RowBlock) -> Fill | None:
        """The fill of a Hermitian matrix, by an analysis far cheaper than the factorization."""

    def bases(self, count: int, length: int, dtype: np.dtype) -> Bases: ...


class Eigenbasis(Protocol):
    """All eigenpairs of M. Every rank has the values and the coordinates, and its part of a vector."""

    values: np.ndarray
    """Ascending."""

    def coordinates(self, x: Block) -> np.ndarray: ...

    def combinations(self, coordinates: np.ndarray) -> Block: ...


class Resolvent(Protocol):
    """Solves with M − ξI."""

    high: float
    """Bounds √‖M‖."""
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
        """If ``repeatable``, a second pass gets the same digits, whatever has been set up meanwhile."""

    def together(self, poles: Sequence[complex]) -> list[complex]:
        """The first, which must be set up, and those of the others whose solves can run beside its."""

    def solve_each(self, blocks: Mapping[complex, Block], accuracy: float) -> dict[complex, Block]:
        """For poles that go ``together``."""
