"""The facts of an operator and of the machine that the cost model rests on. They are plain data."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from gmfdist.backends.protocols import Fill

INDEX_BYTES = 4
_THIN = 100
"""A factor with fewer entries a column is not worth supernodes. This only tunes speed."""


@dataclass(frozen=True)
class Facts:
    """``structure.describe`` finds them. Memory is in bytes a rank."""

    shape: tuple[int, int]
    """The shape of T."""
    entries: float
    """The entries of T on a rank."""
    budget: float
    free_memory: float
    """What is left for bases and factorizations: the budget less A, its copies and some work vectors."""
    ranks: int = 1
    complex: bool = False
    explicit: bool = True
    """Whether the entries of M can be had."""
    dense: bool = False
    """Whether T is stored as a dense array."""
    name: str = "AᴴA"
    """What the plan calls M."""
    has_factor: bool = True
    """Whether M is TᴴT."""
    engine: str = "scipy"
    library: str | None = "superlu"
    """The library that would factorize."""
    library_alone: str | None = None
    """The one that would factorize on a single rank, if groups of ranks may work apart."""
    counter: str | None = "superlu"
    """The one that would make an inertia count. Only MUMPS pivots."""
    may_be_dense: bool = False
    """Whether LAPACK may stand in for those libraries."""
    threads: int = 1
    """The threads of one process that may work apart."""
    wanted: str = "auto"
    """The option ``solver``."""
    gram_entries: float = 0
    """About how many entries of M a rank would hold; 0 if M would not be assembled."""
    gram_work: float = 0
    """The multiplications on a rank that assemble M."""
    gram_is_cheap: bool = False
    """Whether products use the assembled M."""
    augmented: bool = False
    """Whether [[tI, T], [Tᴴ, (ξ/t)I]] would be factorized in place of M − ξI."""
    corrected: bool = False
    """Whether M would be factorized without a few full rows of T, which Woodbury's identity adds."""
    z_matrix: bool = False
    """Whether M has no positive entry off its diagonal."""
    ghosts: int = 0
    """The most entries of a vector that a rank needs from others for a product with T."""
    spare_memory: float = 0.0
    """The memory of those copies of A that a short recurrence does without."""
    imbalance: float = 1.0
    """The largest share of a vector that a rank holds, over the mean."""

    # The rest take work to find. ``fill.learn`` does that.
    rough_fill: Fill | None = None
    """The fill that the separators of M predict."""
    fill: Fill = Fill(0, 0)  # noqa: RUF009  (it is immutable)
    """The best estimate of the fill so far."""
    core_order: int = 0
    """The order of the dense block that the next analysis seeks in the graph's core, or 0 for no core."""
    least_fill: Fill | None = None
    """The fill of the largest core so far, which the whole factor has at least."""
    sampled: bool = False
    """Whether that comes from an analysis of samples of the graph."""
    analysed: bool = False
    """Whether it can be improved no further."""
    laplacian_like: bool = False
    """Whether algebraic multigrid can be relied on."""
    overshadowed: int = 0
    """How many pivots of the augmented matrix must wait for a hub."""
    empty: int = 0
    """How many columns of T are empty."""

    @property
    def local(self) -> tuple[int, int]:
        """A rank's share of the rows and of the columns."""
        share = self.imbalance / self.ranks
        return math.ceil(self.shape[0] * share), math.ceil(self.shape[1] * share)

    @property
    def basis_memory(self) -> float:
        """What is left for the basis of a short recurrence."""
        return self.free_memory + self.spare_memory

    @property
    def itemsize(self) -> int:
        return np.dtype(complex if self.complex else float).itemsize

    @property
    def thin(self) -> bool:
        """Whether the columns of a factor are short."""
        return self.fill.entries < _THIN * self.shape[1]

    @property
    def factorizes(self) -> bool:
        """Whether M may be factorized."""
        return self.explicit and self.wanted != "iterative"
