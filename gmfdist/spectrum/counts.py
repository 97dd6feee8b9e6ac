"""Inertia counts: by Sylvester's law, one factorization tells how many singular values exceed τ."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

from gmfdist.backends.gram import TO_FACTORIZE
from gmfdist.backends.protocols import Block, Solve
from gmfdist.operators.operator import Operator
from gmfdist.parallel import Comm, assembly
from gmfdist.parallel.norms import norms
from gmfdist.parallel.random_vectors import Stream, gaussian
from gmfdist.parallel.sums import DRIFT
from gmfdist.result import LowerEnd
from gmfdist.spectrum import guarantees
from gmfdist.spectrum.known import Spectrum

Way = Literal["dense", "gram", "augmented"]
"""The matrix that is factorized: M − τ², as a dense or a sparse matrix, or [[−τ, T], [Tᴴ, −τ]]."""

# These only tune speed, and were set on the sweep.
# After a count that found too few, τ falls by a factor that doubles from the first of these to the second.
_FIRST_DROP, _LARGEST_DROP = 4.0, 100


def count_error(spectrum: Spectrum) -> float:
    """Return how far rounding can move an eigenvalue in an inertia count.

    That grows with the size of T, since the pivot of a hub is a sum over all rows.
    """
    return max(guarantees.COUNT_ERROR, guarantees.SAFETY * DRIFT * sum(spectrum.shape)) * spectrum.high**2


def proved(tau: float, spectrum: Spectrum) -> float:
    """Return the lower end that an inertia count at τ proves, after allowing for rounding."""
    if tau**2 >= guarantees.SAFETY * count_error(spectrum):
        return math.sqrt(tau**2 - count_error(spectrum))
    return spectrum.lowered(tau, guarantees.ORTHOGONAL_ERROR)


@dataclass(frozen=True)
class Descent:
    """The state of the search for a τ above which all positive singular values lie."""

    spectrum: Spectrum  # what is known, including what the inertia counts have shown
    tau: float
    lowerings: int = 0  # how often τ has been lowered
    above: int | None = None  # how many singular values exceed τ, once they are counted
    small: int = 0  # how many singular values the latest count found below its τ
    tried: frozenset[str] = frozenset()  # the ways to count or to find the rank that were tried at this τ
    then: float = 0.0  # the τ that is really wanted, if a higher one is tried first because it is cheap

    def counted(self, above: int) -> Descent:
        """Return the search after an inertia count has found ``above`` singular values above τ."""
        return replace(self, above=above, small=min(self.spectrum.shape) - above)

    @property
    def nullity(self) -> int:
        """The dimension of the null space of T, if all the small singular values are null."""
        return self.spectrum.shape[1] - min(self.spectrum.shape) + self.small

    def with_rank(self, rank: int) -> Descent:
        """Return the search once the rank is known."""
        return replace(self, spectrum=replace(self.spectrum, rank=rank))

    def lowered(self) -> Descent:
        """Return the search at a lower τ, after an inertia count has found too few singular values."""
        spectrum = replace(self.spectrum, ceiling=self.tau / _FIRST_DROP)
        drop = min(_FIRST_DROP * 2**self.lowerings, _LARGEST_DROP)
        return Descent(spectrum, self.tau / drop, self.lowerings + 1, small=self.small)

    @property
    def certified(self) -> Spectrum | None:
        """The spectrum with its lower end, or None until the search is over."""
        known = replace(
            self.spectrum, status=LowerEnd.CERTIFIED, deficient=self.above != min(self.spectrum.shape)
        )
        if self.above is not None and self.above in (min(known.shape), known.rank):
            full_rank = self.above == known.shape[1]
            return replace(known, lower=proved(self.tau, known), full_rank=full_rank, clear=math.inf)
        if self.tau <= (known.lower or known.threshold):
            return self.spectrum if known.lower else replace(known, lower=known.span()[0], clear=0.0)
        return None


def _refines(comm: Comm, error: Block, times: Solve, solve: Solve) -> bool:
    """Return whether iterative refinement with computed factors of a matrix converges, from a random error.

    If it does, no matrix between the factors' product and the matrix is singular, so they have the same
    inertia.
    """
    size = math.inf
    while size > guarantees.FAILURE:
        error = error - solve(times(error))
        previous, size = size, float(norms(comm, error)[0])
        if not size < guarantees.CONTRACTION * previous:
            return False
    return True


def above(M: Operator, spectrum: Spectrum, tau: float, way: Way) -> int | None:
    """Return how many singular values exceed τ, or None if these factors could not tell. Collective.

    The count is right for a matrix within ``count_error`` of M.
    """
    return _count(M, spectrum, tau, way, doubtful=tau**2 < guarantees.SAFETY * count_error(spectrum))


def checked_above(M: Operator, spectrum: Spectrum, tau: float, way: Way) -> int | None:
    """Count as ``above`` does, but right to within ``checked_error``, or else return None. Collective."""
    return _count(M, spectrum, tau, way, doubtful=True)


def checked_error(tau: float, spectrum: Spectrum) -> float:
    """Return how far rounding can move an eigenvalue near τ² in a count that refinement has confirmed."""
    return tau**2 - spectrum.lowered(tau, guarantees.ORTHOGONAL_ERROR + spectrum.rounding) ** 2


def _count(M: Operator, spectrum: Spectrum, tau: float, way: Way, doubtful: bool) -> int | None:
    """Return how many singular values exceed τ. If ``doubtful``, refinement must confirm the count."""
    m, n = M.T.shape
    M.T.counts["factorizations"] += 1

    def check(part: range, times: Solve) -> Callable[[Solve], bool] | None:
        """Return a test of the factors. ``times`` applies the matrix without the rounding in its entries."""
        error = gaussian(0, part, Stream.REFINEMENT)[None].astype(M.T.dtype) if doubtful else None
        return None if error is None else partial(_refines, M.comm, error, times)

    def augmented(x: Block) -> Block:
        upper, lower = x[:, : len(M.T.rows)].copy(), x[:, len(M.T.rows) :].copy()
        x = -tau * x
        x[:, : len(M.T.rows)] += M.T.apply(lower)
        x[:, len(M.T.rows) :] += M.T.adjoint(upper)
        return x

    if way == "augmented":  # The eigenvalues of [[0, T], [Tᴴ, 0]] are ±σ and zeros.
        matrix = assembly.shifted(M.T.augmented, -tau)
        below = M.T.backend.negatives(matrix, check(matrix.rows, augmented))
        return None if below is None or not 0 <= m + n - below <= min(m, n) else m + n - below
    assert tau >= guarantees.GRAM_SEES * spectrum.high
    refines = check(M.space.part, lambda x: M.times(x) - tau**2 * x)
    if way == "dense":
        below = M.dense.negatives(-(tau**2), refines)
    else:
        below = M.T.backend.negatives(assembly.shifted(M.assembled, -(tau**2)), refines)
    return None if below is None else n - below


def bisect(M: Operator, spectrum: Spectrum, ratio: float) -> Spectrum:
    """Return the spectrum with σmax enclosed within ``ratio``, by bisection with inertia counts. Collective.

    On chains and meshes, Lanczos is slow to tell σmax from its neighbours. Nothing is gained if M fills in,
    or if the backend cannot count.
    """
    top, high = spectrum.top, spectrum.high
    margin = 1 + guarantees.ORTHOGONAL_ERROR + DRIFT * (M.order + TO_FACTORIZE)

    def exceeds(tau: float) -> bool:
        M.T.counts["factorizations"] += 1
        return M.T.backend.negatives(assembly.shifted(M.assembled, -(tau**2), sign=-1)) == 0

    # The first count is at a point above σmax, and only shows whether the backend can count.
    if not M.fills_in and exceeds(high * ratio * margin):
        while high > max(ratio / margin**2, margin) * top:
            middle = (top + high) / 2
            top, high = (top, middle) if exceeds(middle) else (middle, high)
    return spectrum.with_top(top / margin, high * margin)
