"""Eigenpairs of M with measured residuals: all of them by LAPACK, or those at one end of the spectrum.

For a Gram matrix they are the singular triplets of T. Everything here is collective unless it says otherwise.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from gmfdist.backends.gram import TO_FACTORIZE
from gmfdist.backends.protocols import Block
from gmfdist.operators.matrix import by_parts
from gmfdist.operators.operator import Operator
from gmfdist.parallel import Comm, assembly
from gmfdist.parallel.columns import fences
from gmfdist.parallel.floating import EPS, ROUNDING
from gmfdist.parallel.norms import norms
from gmfdist.parallel.sums import DRIFT, inner
from gmfdist.result import LowerEnd
from gmfdist.spectrum.guarantees import START_ERROR
from gmfdist.spectrum.known import Spectrum
from gmfdist.spectrum.values import Values

_CHAIN = 1024
"""The longest plain sum in the coordinates of a vector. It is long enough for BLAS to run at full speed."""
_POWER_STEPS = 4
"""So many steps of the power method show whether residuals point the same way."""
_PROBES = 32
"""So many random vectors give the norm of a residual to within about an eighth."""

Linear = Callable[[np.ndarray], np.ndarray]


def inner_products(comm: Comm, x: Block, vectors: Block) -> np.ndarray:
    """Return a row for each vector of x, with its inner products with the ``vectors``."""
    if np.iscomplexobj(x) and not np.iscomplexobj(vectors):  # This saves a complex copy of the vectors.
        return by_parts(lambda part: inner_products(comm, part, vectors), x, vectors.dtype)
    if len(x) > len(vectors):  # The smaller block is conjugated.
        return comm.sum(inner(x, vectors.conj(), _CHAIN))
    return comm.sum(inner(x.conj(), vectors, _CHAIN)).conj()


@dataclass(frozen=True, eq=False)
class Eigenpairs:
    """Every rank has all the values, and its part of each vector."""

    values: Values
    """The error of each value also bounds its residual: see ``_coherence``."""
    squared: bool
    """Whether the values are eigenvalues of M, and not singular values of its factor."""
    vectors: Block
    rounding: float
    """The part of each error that rounding in A alone would leave."""
    departure: float
    """How far the vectors are from orthonormal, together with the error of an inner product with them."""
    images: Block | None = None
    """T times each vector, if that is stored."""
    image_errors: Any = 0.0
    """The error of each stored image, or else of a product with T on a unit combination of the vectors."""
    rest: tuple[float, float] | None = None
    """An interval that holds all the other eigenvalues of M, if there are any."""

    @property
    def theta(self) -> np.ndarray:
        """The eigenvalues of M."""
        return self.values.computed ** (1 if self.squared else 2)

    def learned(self, spectrum: Spectrum) -> Spectrum:
        """Return the spectrum with what all the values show: σmax, the lower end and the rank."""
        least, most, null = self.values.sigma[1], self.values.sigma[-1], self.values.null
        spectrum = spectrum.with_top(max(float(least[-1]), 0), float(most.max()))
        zeros, deficient = null.all(axis=0), bool(null[:, -min(spectrum.shape) :].any())
        if (null.any(axis=0) & ~zeros).any() or not (least[~zeros] > 0).all():  # The rank is in doubt.
            return spectrum if self.squared and spectrum.axis.factored else replace(spectrum, deficient=True)
        spectrum = replace(spectrum, deficient=deficient)
        if spectrum.status == LowerEnd.GIVEN:
            below = self.values.sigma[0, ~zeros & (most < spectrum.lower)]
            return spectrum.refuted(float(below[0])) if len(below) else spectrum
        lower = float(least[~zeros].min(initial=spectrum.top))
        return spectrum.with_final_lower(lower, LowerEnd.CERTIFIED, not zeros.any())


def _coherence(sizes: np.ndarray, combine: Linear, project: Linear) -> float:
    """Return about the least γ with ‖Σ x_i r_i‖ ≤ γ ‖(x_i · sizes_i)‖ for all x, by the power method.

    ``combine`` gives that sum of the residuals r_i for each row x, and ``project`` is its adjoint. If the
    sizes are their norms, γ is 1 for orthogonal residuals, 2 for random ones, and √k for k parallel ones.
    """
    x, factor = np.random.default_rng(0).standard_normal((1, len(sizes))), 1.0
    for _ in range(_POWER_STEPS):
        x = project(combine(x / (np.linalg.norm(x) or 1) / sizes)) / sizes
        factor = max(factor, math.sqrt(np.linalg.norm(x)))
    return factor


def _residuals(T: Any, given: Block, found: Block, values: np.ndarray) -> np.ndarray:
    """Return sizes times their ``_coherence`` for the residuals T given_i − values_i found_i. Not collective.

    To form those would add a third to the time of LAPACK. So the sizes come from a few random vectors. One
    that is too small raises the coherence.
    """

    def combine(x: np.ndarray) -> Block:
        return (T @ (x @ given).T).T - (x * values) @ found

    def project(y: Block) -> np.ndarray:
        return ((y.conj() @ T) @ given.T - (y.conj() @ found.T) * values).conj()

    probes = np.random.default_rng(1).standard_normal((_PROBES, T.shape[0]))
    sizes = np.linalg.norm(project(probes), axis=0) / math.sqrt(_PROBES)
    sizes = np.maximum(sizes, EPS / 2 * (np.abs(values).max() or 1))
    return sizes * _coherence(sizes, combine, project)


def _departure(count: int, length: int) -> float:
    """Return the ``departure`` of so many vectors. LAPACK's is allowed for as a long run's drift is."""
    return ROUNDING * max(10, math.sqrt(count)) + DRIFT * min(length, _CHAIN)


def _scattered(comm: Comm, whole: Block | None, part: range) -> Block:
    """Return this rank's ``part`` of the vectors that rank 0 holds ``whole``."""
    cuts = fences(comm, part)[1:-1]
    pieces: list[Any] = [None] * comm.size if whole is None else np.hsplit(whole, cuts)
    return np.ascontiguousarray(comm.alltoall(pieces)[0])


def _rounding(M: Operator, spectrum: Spectrum, size: float) -> float:
    """Return the error of M or T as it is stored, given its ``size``. A matrix-free one has noisy columns."""
    return spectrum.rounding * size * (1 if M.explicit else math.sqrt(M.order))


def all_eigenpairs(M: Operator, spectrum: Spectrum) -> Eigenpairs:
    """Diagonalize a ``stored`` M on rank 0. A Gram matrix loses its small singular values in this way."""
    dense, comm, kept = M.dense, M.comm, list[Block]()

    def diagonalize() -> tuple[np.ndarray, np.ndarray]:
        matrix = dense.shifted(0.0)
        theta, V = la.eigh(matrix, check_finite=False, driver="evd")
        kept.append(V.T)
        return theta, _residuals(matrix, V.T, V.T, theta)

    theta, residuals = comm.once(diagonalize)
    norm = float(np.abs(theta).max())
    rounding, departure = _rounding(M, spectrum, norm), _departure(M.order, M.order)
    forming = DRIFT * min(M.T.longest or M.T.shape[0], TO_FACTORIZE) * norm if M.factor else 0.0
    values = Values.of_spectrum(theta, np.hypot(residuals, rounding) + forming, spectrum, squared=True)
    vectors = _scattered(comm, kept[0] if kept else None, M.space.part)
    in_a_product = (departure + spectrum.rounding) * math.sqrt(norm)
    return Eigenpairs(values, True, vectors, spectrum.rounding * norm, departure, None, in_a_product)


def _svd(T: Any) -> tuple[np.ndarray, np.ndarray, Block, Block]:
    """Return the singular values, ascending, their residuals, and the right vectors with their images.

    A wide matrix gets a value of 0 for each vector of its null space. This is not collective.
    """
    (m, n), array = T.shape, T.toarray() if sp.issparse(T) else T
    try:
        U, sigma, Vh = la.svd(array, full_matrices=m < n, check_finite=False)
    except la.LinAlgError:  # Divide and conquer can fail where the QR algorithm does not.
        U, sigma, Vh = la.svd(array, full_matrices=m < n, check_finite=False, lapack_driver="gesvd")
    count, V = len(sigma), np.conjugate(Vh[::-1], order="C")
    left = np.zeros((n, m), U.dtype)
    left[n - count :], sigma = U.T[::-1], np.pad(sigma[::-1], (n - count, 0))
    residuals = _residuals(T, V, left, sigma)
    own = slice(n - count, n)
    residuals[own] = np.maximum(residuals[own], _residuals(T.conj().T, left[own], V[own], sigma[own]))
    left *= sigma[:, None]
    return sigma, residuals, V, left


def all_triplets(M: Operator, spectrum: Spectrum) -> Eigenpairs:
    """Compute the SVD of the factor of a ``stored`` M on rank 0."""
    T, comm, kept = M.T, M.comm, list[Block]()
    local = T.block.local
    pieces: list[Any] = comm.alltoall([local, *[None] * (comm.size - 1)])

    def decompose() -> tuple[np.ndarray, np.ndarray]:
        stack = assembly.stacked if sp.issparse(local) else np.vstack
        sigma, residuals, *vectors = _svd(local if comm.size == 1 else stack(pieces))
        kept.extend(vectors)
        return sigma, residuals

    sigma, residuals = comm.once(decompose)
    errors = np.hypot(residuals, _rounding(M, spectrum, sigma[-1]))
    vectors, images = (
        _scattered(comm, kept[i] if kept else None, part) for i, part in enumerate((T.columns, T.rows))
    )
    values, departure = Values.of_spectrum(sigma, errors, spectrum, False), _departure(M.order, max(T.shape))
    return Eigenpairs(values, False, vectors, spectrum.rounding * sigma[-1], departure, images, errors)


def ritz_pairs(M: Operator, spectrum: Spectrum, rough: Block) -> Eigenpairs:
    """Return the Ritz pairs of M on the span of some vectors, which need not be independent."""
    comm, basis = M.comm, rough
    for _ in range(2):  # The second pass removes what rounding has left in the first.
        squares, W = comm.once(la.eigh, inner_products(comm, basis, basis).T)
        independent = squares > math.sqrt(ROUNDING) * squares[-1]
        basis = (W[:, independent] / np.sqrt(squares[independent])).T @ basis
    images = np.ascontiguousarray(M.image(basis))
    products = M.from_image(images)
    theta, W = comm.once(la.eigh, inner_products(comm, products, basis).T)
    vectors = W.T @ basis
    left = W.T @ products - theta[:, None] * vectors
    sizes = np.maximum(norms(comm, left), EPS / 2 * spectrum.high**2)
    residuals = sizes * comm.broadcast(
        _coherence(sizes, lambda x: x @ left, lambda y: inner_products(comm, y, left))
    )
    rounding = spectrum.rounding * spectrum.high**2
    values = Values.of_spectrum(theta, np.hypot(residuals, rounding), spectrum, squared=True)
    departure, rest = _departure(len(theta), M.order), (spectrum.bottom, spectrum.high**2)
    if not M.factor:
        return Eigenpairs(values, True, vectors, rounding, departure, rest=rest)
    in_a_product = START_ERROR * spectrum.rounding * spectrum.high * math.sqrt(len(theta))
    return Eigenpairs(values, True, vectors, rounding, departure, W.T @ images, in_a_product, rest)
