"""Showing that singular values count as zero, by finding their vectors with inverse iteration."""

from __future__ import annotations

import math

import numpy as np

from gmfdist.engines.matrix import Matrix
from gmfdist.engines.protocols import Block, Resolvent
from gmfdist.engines.shifts import LEAST_GRAM_ROOT
from gmfdist.parallel import Comm
from gmfdist.parallel.floating import EPS, TINY
from gmfdist.parallel.random_vectors import Stream, gaussian
from gmfdist.spectrum.guarantees import ORTHONORMAL
from gmfdist.spectrum.known import Spectrum

# These only tune speed.
_SHIFT = 1000  # √|ξ| is this many times below τ, so that an iteration gains six digits
_MOST_ITERATIONS = 15


def _whitening(gram: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(gram)
    return (vectors / np.sqrt(np.maximum(values, EPS * values[-1] + TINY))).conj().T


def _gram(comm: Comm, V: Block) -> np.ndarray:
    return comm.sum(V @ V.conj().T)


def all_null(T: Matrix, spectrum: Spectrum, count: int, tau: float, resolvent: Resolvent) -> bool:
    """Whether the ``count`` singular values below τ are shown to count as zero. Collective.

    A subspace on which ‖T v‖ ≤ threshold·‖v‖ holds as many such singular values as it has dimensions.
    """
    comm, previous = T.comm, math.inf
    V = np.array([gaussian(j, T.columns, Stream.NULL_SPACE) for j in range(count)], T.dtype)
    pole, image = -(max(tau / _SHIFT, LEAST_GRAM_ROOT * spectrum.high) ** 2), T.apply(V)
    for iteration in range(_MOST_ITERATIONS):
        # As a correction, so that the error of the solve shrinks with it.
        V -= resolvent.solve(pole, T.adjoint(image), 1.0)
        if iteration:  # One is never enough.
            V = comm.once(_whitening, _gram(comm, V)) @ V
        image = T.apply(V)
        if iteration:
            largest = math.sqrt(abs(comm.once(np.linalg.eigvalsh, _gram(comm, image))[-1]))
            orthonormal = np.allclose(_gram(comm, V), np.eye(count), rtol=0, atol=ORTHONORMAL / count)
            if orthonormal and largest <= spectrum.threshold:
                return True
            if not largest < previous / 2:
                break
            previous = largest if orthonormal else previous
    return False
