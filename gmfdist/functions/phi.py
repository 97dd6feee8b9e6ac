"""The functions φ_k(x) = Σ xʲ/(j + k)! of exponential integrators, for real and complex x."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from gmfdist.parallel.floating import EPS

HIGHEST = 64
"""The greatest k. Up to this, exp(x/2) is finite wherever φ_k(x) is, for real x."""
_OVERFLOWS = 700
"""Beyond this real part, exp(x) is applied in two halves, since it may overflow where φ_k(x) does not."""


def _by_series(k: int, x: np.ndarray) -> np.ndarray:
    """Sum the Taylor series, whose terms decrease from the first if |x| ≤ k + 1."""
    last, term = k, 1.0
    while term > EPS / 8:
        last += 1
        term *= (k + 1) / last
    total = np.ones_like(x)
    for j in range(last, k, -1):
        total *= x
        total /= j
        total += 1
    return total / float(math.factorial(k))


def _by_recurrence(k: int, x: np.ndarray) -> np.ndarray:
    """Apply φ_(j+1) = (φ_j − 1/j!)/x, which is stable if |x| > k + 1."""
    large = x.real > _OVERFLOWS
    half = np.exp(np.where(large, x / 2, 0))
    value = np.where(large, half, np.expm1(np.where(large, 0, x))) / x
    for j in range(1, k):
        value = (value - 1 / math.factorial(j) / half) / x
    return np.where(np.isinf(half), math.inf, value * half)


def phi(k: int, x: Any) -> Any:
    """Return φ_k(x) to a few eps. Near a complex zero of φ_k, that is relative to the values around it."""
    if not k:
        return np.exp(x)
    x = np.asarray(x, np.result_type(x, float))
    values, near = np.empty_like(x), np.abs(x) <= k + 1
    values[near], values[~near] = _by_series(k, x[near]), _by_recurrence(k, x[~near])
    return values[()]
