"""Measuring how far a user's products are from a linear map and its adjoint."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from gmfdist.backends.protocols import Block
from gmfdist.errors import InputError
from gmfdist.parallel import Comm
from gmfdist.parallel.norms import norms
from gmfdist.parallel.random_vectors import Stream, gaussian
from gmfdist.parallel.sums import real_dot

_WINDOW = 16
"""The number of products that one check covers.

Their errors add up in the check, which leaves a margin of about √(2 · 16) over each.
"""
_PROBES = 3
"""The number of probes of each kind.

The noise may be a single number, which can be small by chance, but hardly three times.
"""
_WEIGHTS = np.random.default_rng(0).uniform(0.75, 1.25, 101) * np.random.default_rng(1).choice([-1, 1], 101)
"""Random weights for the vectors. They are not powers of two, so a weighted vector rounds differently."""
# ``product_errors`` tries this many splits, and multiplies the largest gap by this margin. For Gaussian
# errors, even a product that is a single number exceeds that bound only about once in 1e8.
_SPLITS, _SPLIT_MARGIN = 8, 4
_NOT_LINEAR = 0.03
"""Products with more relative noise than this are refused: even half precision does not explain it."""
_UNEXPLAINED = 10
"""The adjoint identity fails by this many times the noise only if the adjoint is wrong."""
_HARMLESS = 1e-11
"""A relative flaw in the adjoint up to this size is too small to refuse A for, and counts as noise."""
_HARMLESS_IN_SINGLE = 1e-5
"""The largest harmless flaw in the adjoint of an operator in single precision.

Such an operator may round its coefficients anew for the adjoint, as a convolution by FFT does.
"""
_NOT_ADJOINT = (
    "the adjoint product of A is not the adjoint of its product",
    "Aᴴ",
    "It must apply the conjugate transpose",
)
_NOT_HERMITIAN = "A is not Hermitian", "A", "--eigen needs A = Aᴴ"


class NoiseEstimator:
    """The product with A or Aᴴ, which tracks its ``noise``: the largest error seen for a unit vector.

    Every vector that passes is added, with a weight, to a sum, and so is its image. One more product, with
    the sum, then shows the errors of them all. So the noise is that of the vectors that a run really used,
    which a random probe can underrate by far. Collective.
    """

    def __init__(self, product: Callable[[Block], Block], comm: Comm) -> None:
        self._product, self._comm = product, comm
        self._noise = 0.0
        self._sums: list[np.ndarray] = []
        self._waiting = self._seen = 0

    def __call__(self, x: Block) -> Block:
        y = self._product(x)
        for vector, image, length in zip(x, y, norms(self._comm, x), strict=True):
            if 0 < length < math.inf:
                self._add(vector, image, length)
        return y

    def _add(self, vector: np.ndarray, image: np.ndarray, length: float) -> None:
        self._seen += 1
        weight = _WEIGHTS[self._seen % len(_WEIGHTS)] / length
        if not self._waiting:
            self._sums = [weight * vector, weight * image]
        else:
            self._sums = [old + weight * new for old, new in zip(self._sums, (vector, image), strict=True)]
        self._waiting += 1
        if self._waiting == _WINDOW:
            self._check()

    def _check(self) -> None:
        """Compare the product of the summed vectors with the sum of their images, and start new sums."""
        vector, image = self._sums
        # The errors of a few products are few samples, so they are compared with several others.
        for weight in _WEIGHTS[: _PROBES if self._waiting <= _PROBES else 1]:
            error = self._product(weight * vector[None]) / weight - image
            self._noise = max(self._noise, float(norms(self._comm, error)[0]))
        self._sums, self._waiting = [], 0

    @property
    def noise(self) -> float:
        """The largest error seen so far. Reading it checks any products that wait, and so is collective."""
        if self._waiting:
            self._check()
        return self._noise


def product_errors(
    product: Callable[[Block], Block], x: Block, y: Block, part: range, comm: Comm
) -> np.ndarray:
    """Bound the errors of the images y of unit vectors x, which can be far less than those of other vectors.

    Each x is split at random in two, whose images round in ways of their own. Collective.
    """
    gaps = []
    for j, weight in enumerate(_WEIGHTS[:_SPLITS]):
        share = gaussian(j, part, Stream.SPLIT)[None].astype(x.dtype)
        share *= weight / norms(comm, share)[0]
        gaps.append(norms(comm, product(share) + product(x - share) - y))
    return _SPLIT_MARGIN * np.max(gaps, axis=0)


def _probe(j: int, part: range, stream: int, dtype: np.dtype) -> Block:
    x = gaussian(j, part, stream)[None]
    return x + 1j * gaussian(_PROBES + j, part, stream) if dtype.kind == "c" else x


def check_pair(
    forward: NoiseEstimator,
    backward: NoiseEstimator,
    rows: range,
    columns: range,
    dtype: np.dtype,
    comm: Comm,
    single: bool,
) -> float:
    """Refuse products that are not a linear map and its adjoint; return any harmless flaw in the adjoint.

    A Hermitian A has one estimator for both. For Gaussian x and y, ⟨A x, y⟩ − ⟨x, Aᴴ y⟩ is about the
    Frobenius norm of whatever is wrong.
    """
    gaps, sizes = [], []
    for j in range(_PROBES):
        x, y = (
            _probe(j, columns, Stream.OPERATOR_INPUT, dtype),
            _probe(j, rows, Stream.OPERATOR_OUTPUT, dtype),
        )
        u, v = forward(x), backward(y)
        gaps.append(abs(comm.sum(real_dot(y[0], u[0]) - real_dot(v[0], x[0]))))
        sizes.append([norms(comm, block)[0] for block in (x, y, u, v)])
    x_size, y_size, u_size, v_size = np.max(sizes, axis=0)
    gap, size = max(gaps), math.hypot(u_size, v_size)
    noise = math.hypot(forward.noise * x_size, backward.noise * y_size)
    if noise > _NOT_LINEAR * size:
        raise InputError(
            f"the products of A are not linear: A(x + y) and A x + A y differ by {noise / size:.1e} "
            "relative. Look for an added constant, or for cancellation that leaves no digit"
        )
    if gap <= _UNEXPLAINED * noise:
        return 0.0
    if gap > (_HARMLESS_IN_SINGLE if single else _HARMLESS) * size:
        fault, other, advice = _NOT_HERMITIAN if forward is backward else _NOT_ADJOINT
        raise InputError(
            f"{fault}: ⟨Ax, y⟩ and ⟨x, {other}y⟩ differ by {gap / size:.1e} relative, "
            f"and rounding in the products explains only {noise / size:.0e}. {advice}"
            + "; if its coefficients are in single precision, declare that dtype"
            * (gap <= _HARMLESS_IN_SINGLE * size)
        )
    return float(gap)
