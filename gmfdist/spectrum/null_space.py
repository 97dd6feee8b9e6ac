"""Showing that singular values count as zero, by finding their vectors."""

from __future__ import annotations

import math

import numpy as np
import scipy.linalg as la

from gmfdist.backends.protocols import Block, Solve
from gmfdist.errors import SolverError
from gmfdist.operators.operator import Operator
from gmfdist.parallel.floating import EPS, TINY
from gmfdist.parallel.random_vectors import Stream, gaussian
from gmfdist.parallel.space import Space
from gmfdist.solvers.shifts import LEAST_GRAM_ROOT
from gmfdist.spectrum.guarantees import ORTHONORMAL
from gmfdist.spectrum.known import Spectrum

# These only tune speed.
_SHIFT = 1000  # the ratio of τ to √|ξ|, at which an inverse iteration gains six digits
_MOST_ITERATIONS = 15
_MANY = 10  # the number of vectors above which one is tried first, as that mostly shows if the search fails


def _whitening(gram: np.ndarray) -> np.ndarray:
    """Return W with W G Wᴴ = I for the Gram matrix G, or as nearly as rounding in G allows."""
    raised = gram + (EPS * gram.diagonal().real.max() + TINY) * np.eye(len(gram))
    factorize, invert = la.get_lapack_funcs(("potrf", "trtri"), (gram,))
    lower, failed = factorize(raised, lower=1)
    if failed:
        raise SolverError("inverse iteration lost a vector")
    return invert(lower, lower=1)[0]


def _verdict(of_vectors: np.ndarray, of_images: np.ndarray, threshold: float) -> tuple[bool, float]:
    """Return whether the vectors V count as null, and ‖T V‖_F, from the Gram matrices of V and of T V.

    If V is not orthonormal, the results are False and NaN.
    """
    identity = np.eye(len(of_vectors))
    if not np.linalg.norm(of_vectors - identity) <= ORTHONORMAL:
        return False, math.nan
    size = math.sqrt(of_images.trace().real)
    _, indefinite = la.get_lapack_funcs("potrf", (of_images,))(threshold**2 * identity - of_images)
    return size <= threshold or (math.isfinite(size) and not indefinite), size


def _gram(space: Space, V: Block) -> np.ndarray:
    return space.comm.sum(V @ space.weighted(V).conj().T)


def pole_for(tau: float, spectrum: Spectrum) -> float:
    """Return the pole of a resolvent that leaves little of the singular vectors above τ."""
    return -(max(tau / _SHIFT, LEAST_GRAM_ROOT * spectrum.high) ** 2)


def all_null(M: Operator, threshold: float, nullity: int, solve: Solve) -> bool:
    """Return whether ``nullity`` singular values are shown to count as zero. This is collective.

    A subspace on which ‖T v‖ ≤ threshold·‖v‖ holds as many such singular values as it has dimensions. It is
    sought among the vectors that are 0 on the empty columns, which are null already. ``solve`` nearly
    inverts M on its range.
    """
    if (count := nullity - int(M.comm.sum(np.count_nonzero(M.empty_columns)))) <= 0:
        return count == 0
    return all(_found(M, threshold, some, solve) for some in [1] * (count > _MANY) + [count])


def _found(M: Operator, threshold: float, count: int, solve: Solve) -> bool:
    """Return whether inverse iteration finds ``count`` orthonormal vectors that count as null."""
    comm, previous = M.comm, math.inf
    V = np.array([gaussian(j, M.space.part, Stream.NULL_SPACE) for j in range(count)], M.T.dtype)
    V -= solve(M.times(V))
    image, threshold = M.image(V), threshold**M.exponent
    for _ in range(_MOST_ITERATIONS):
        V -= solve(M.from_image(image))  # as a correction, so that the error of the solve shrinks with it
        V[:, M.empty_columns] = 0
        V = comm.once(_whitening, _gram(M.space, V)) @ V
        image = M.image(V)
        null, size = comm.once(_verdict, _gram(M.space, V), _gram(M.space, image), threshold)
        if null or size >= previous / 2:
            return null
        previous = min(previous, size)
    return False
