"""Showing that singular values count as zero, by finding their vectors."""

from __future__ import annotations

import math

import numpy as np
import scipy.linalg as la

from gmfdist.backends.protocols import Block, Solve
from gmfdist.errors import SolverError
from gmfdist.operators.matrix import Matrix
from gmfdist.parallel import Comm
from gmfdist.parallel.floating import EPS, TINY
from gmfdist.parallel.random_vectors import Stream, gaussian
from gmfdist.solvers.shifts import LEAST_GRAM_ROOT
from gmfdist.spectrum.guarantees import ORTHONORMAL
from gmfdist.spectrum.known import Spectrum

# These only tune speed.
_SHIFT = 1000  # √|ξ| is this many times below τ, so that an iteration gains six digits
_MOST_ITERATIONS = 15
_MANY = 10  # vectors, before which one alone is tried: it mostly shows if the search must fail


def _whitening(gram: np.ndarray) -> np.ndarray:
    """W with W G Wᴴ = I, or as nearly as G's rounding allows."""
    raised = gram + (EPS * gram.diagonal().real.max() + TINY) * np.eye(len(gram))
    factorize, invert = la.get_lapack_funcs(("potrf", "trtri"), (gram,))
    lower, failed = factorize(raised, lower=1)
    if failed:
        raise SolverError("inverse iteration lost a vector")
    return invert(lower, lower=1)[0]


def _verdict(of_vectors: np.ndarray, of_images: np.ndarray, threshold: float) -> tuple[bool, float]:
    """From the two Gram matrices: whether the vectors are null, and if they are orthonormal, ‖T V‖_F."""
    identity = np.eye(len(of_vectors))
    if not np.linalg.norm(of_vectors - identity) <= ORTHONORMAL:
        return False, math.nan
    size = math.sqrt(of_images.trace().real)
    _, indefinite = la.get_lapack_funcs("potrf", (of_images,))(threshold**2 * identity - of_images)
    return size <= threshold or (math.isfinite(size) and not indefinite), size


def _gram(comm: Comm, V: Block) -> np.ndarray:
    return comm.sum(V @ V.conj().T)


def pole_for(tau: float, spectrum: Spectrum) -> float:
    """Of a resolvent that leaves little of the singular vectors above τ."""
    return -(max(tau / _SHIFT, LEAST_GRAM_ROOT * spectrum.high) ** 2)


def all_null(T: Matrix, threshold: float, nullity: int, solve: Solve) -> bool:
    """Whether so many singular values are shown to count as zero. ``solve`` nearly inverts M on its range.

    A subspace on which ‖T v‖ ≤ threshold·‖v‖ holds as many such singular values as it has dimensions. It is
    sought among the vectors that are 0 on the empty columns, which are null already. Collective.
    """
    if (count := nullity - int(T.comm.sum(np.count_nonzero(T.empty_columns)))) <= 0:
        return count == 0
    return all(_found(T, threshold, some, solve) for some in [1] * (count > _MANY) + [count])


def _found(T: Matrix, threshold: float, count: int, solve: Solve) -> bool:
    comm, previous = T.comm, math.inf
    V = np.array([gaussian(j, T.columns, Stream.NULL_SPACE) for j in range(count)], T.dtype)
    V -= solve(T.gram(V))
    forward: Solve = T.apply if T.factored else T.gram
    back: Solve = T.adjoint if T.factored else np.asarray
    image, threshold = forward(V), threshold if T.factored else threshold**2
    for _ in range(_MOST_ITERATIONS):
        V -= solve(back(image))  # as a correction, so that the error of the solve shrinks with it
        V[:, T.empty_columns] = 0
        V = comm.once(_whitening, _gram(comm, V)) @ V
        image = forward(V)
        null, size = comm.once(_verdict, _gram(comm, V), _gram(comm, image), threshold)
        if null or size >= previous / 2:
            return null
        previous = min(previous, size)
    return False
