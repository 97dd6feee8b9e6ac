"""The a-priori bounds of Casulli and Simunec, section 6, on the error ‖f◇(A) b − y_k‖ after k steps.

They hold in exact arithmetic, for the direct form. ``interval`` encloses all n singular values of the m×n
matrix A, zeros included: its lower end is 0 if A is wide or rank-deficient. ``steps`` is a whole number or an
array of them, and the result has its shape. f is given as for ``apply``. A bound whose hypotheses fail is
infinite; they are checked on samples of f, which must take complex arguments to be found analytic.
"""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable
from itertools import cycle, islice
from typing import Any

import numpy as np
import scipy.fft

from gmfdist.errors import InputError
from gmfdist.functions import Function, as_function
from gmfdist.options import Options

__all__ = ["polynomial", "rational", "shift_invert"]

_NODES = 2**14
"""The number of Chebyshev points at which a function is sampled."""
_NOISE = 1e-12
"""The relative size up to which a Chebyshev coefficient may be rounding error."""


def _checked(f: Any, steps: Any, interval: Any, norm: Any) -> tuple[Function, np.ndarray, float, float]:
    k = np.asarray(steps)
    if k.dtype.kind not in "iu" or not k.size or k.min() < 1:
        raise InputError(f"steps must be whole numbers ≥ 1, not {steps!r}")
    if not isinstance(norm, numbers.Real) or not 0 <= float(norm) < math.inf:
        raise InputError(f"the norm must be a number ≥ 0, not {norm!r}")
    ends = Options.parse({"interval": interval}).interval
    if ends is None:
        raise InputError("a bound needs the interval (LO, HI) of the singular values")
    function = as_function(f)
    function(np.array(ends))  # A callable that fails on real arrays is bad input, not a failed hypothesis.
    return function, k.astype(int), ends[0], max(ends[1], ends[0] * (1 + 1e-6))


def _infinite(k: np.ndarray) -> Any:
    return np.full(k.shape, math.inf)[()]


def _largest(values: np.ndarray) -> float:
    return float(np.abs(values).max()) if np.isfinite(values).all() else math.inf


def _continued(f: Function, z: np.ndarray) -> np.ndarray:
    """Evaluate f off the real axis, or return NaN if it cannot be evaluated there."""
    try:
        return f(z)
    except InputError:
        return np.full(z.shape, math.nan)


def _chebyshev(function: Callable[[np.ndarray], np.ndarray]) -> tuple[np.ndarray, float]:
    """Return the moduli of a function's Chebyshev coefficients on [0, 1], and their rounding error."""
    values = function(np.cos(np.pi * (np.arange(_NODES) + 0.5) / (2 * _NODES)) ** 2)
    return np.abs(scipy.fft.dct(values)) / _NODES, _NOISE * _largest(values)


def _is_smooth(f: Function, low: float, high: float) -> bool:
    """Return whether f is finite on the interval and has no kink or jump there."""
    terms, noise = _chebyshev(lambda t: f(low * (high / low) ** t))
    return bool(noise < math.inf and terms[_NODES // 4 :].max() <= noise)


def _decays(terms: np.ndarray, noise: float, largest: float, rho: float) -> bool:
    """Return whether |c_j| ≤ 2 M ρ⁻ʲ, as for a function that is analytic in the ellipse E_ρ and at most M.

    A pole or a cut inside the ellipse shows as a slower decay. The factor 4 allows for aliasing.
    """
    return bool(largest < math.inf and np.all(terms <= 4 * largest * rho ** -np.arange(_NODES) + noise))


def _keeps_growing(values: np.ndarray) -> bool:
    """Return whether a function is still growing, from two values far along the way to a limit."""
    return not abs(values[1]) <= 1.001 * abs(values[0]) < math.inf


@np.errstate(all="ignore")
def polynomial(f: Any, steps: Any, interval: tuple[float, float], norm_b: float) -> Any:
    """Evaluate bound (6.10), for polynomial Golub-Kahan: 2 C ‖b‖ ρ^(1−k) / (ρ − 1).

    Here C = 2 (M + N/σmin), where M and N are the largest |f(z)| and |f(z)/z| for z² on the Bernstein ellipse
    E_ρ of [σmin², σmax²]. For each k the best ρ below (σmax + σmin)/(σmax − σmin) is taken, among those for
    which f is analytic within the ellipse.

    Parameters
    ----------
    f : str or callable
        One function, as for ``apply``.
    steps : int or array of int
        The number k ≥ 1 of steps.
    interval : tuple of float
        The pair (σmin, σmax), which encloses all n singular values of the m×n matrix A, zeros included.
    norm_b : float
        The norm ‖b‖.

    Returns
    -------
    float or ndarray
        The bound on ‖f◇(A) b − y_k‖, in the shape of ``steps``. It is infinite if σmin = 0, or if there is no
        such ρ.
    """
    f, k, low, high = _checked(f, steps, interval, norm_b)
    best = _infinite(k)
    if low == 0 or not _is_smooth(f, low, high):
        return best
    a = (low / high) ** 2  # x = z², in units of σmax²

    def g(x: np.ndarray) -> np.ndarray:
        return _continued(f, high * np.sqrt(x)) / (high * np.sqrt(x))

    terms, noise = _chebyshev(lambda t: g(a + (1 - a) * t))
    angles = np.linspace(-np.pi, np.pi, 2049)
    widest = math.log1p(2 * low / (high - low))
    for log_rho in widest * np.concatenate([np.arange(1, 32) / 32, 1 - 0.5 ** np.arange(6, 16)]):
        x = a - (1 - a) * np.sinh((log_rho + 1j * angles) / 2) ** 2
        values = g(x)
        M, N = _largest(values * high * np.sqrt(x)), _largest(values)
        if _decays(terms, noise, N, math.exp(log_rho)):
            C = 2 * (M + N / low)
            best = np.fmin(best, 2 * C * norm_b * np.exp((1 - k) * log_rho) / math.expm1(log_rho))
    return best


@np.errstate(all="ignore")
def shift_invert(f: Any, steps: Any, interval: tuple[float, float], norm_Ab: float) -> Any:
    """Evaluate bound (6.21), for the repeated pole −σmin·σmax: 2 ‖Ab‖ M √κ exp(−2k/√κ), with κ = σmax/σmin.

    The paper prints ‖b‖, but derives the bound from one with ‖Ab‖. Its M is the largest |f(z)/z| for z > 0.
    Here M is the largest on the ellipse, through z = 0 and z = ∞, on which the proof rests: the same number
    if f(√x)/√x is completely monotonic, and infinite for sin, which violates the printed bound.

    Parameters
    ----------
    f : str or callable
        One function, as for ``apply``.
    steps : int or array of int
        The number k ≥ 1 of steps.
    interval : tuple of float
        The pair (σmin, σmax), which encloses all n singular values of the m×n matrix A, zeros included.
    norm_Ab : float
        The norm ‖A b‖.

    Returns
    -------
    float or ndarray
        The bound on ‖f◇(A) b − y_k‖, in the shape of ``steps``. It is infinite if σmin = 0, if f is not
        analytic, or if f(z)/z is unbounded, as for √z, 1 and 1/z.
    """
    f, k, low, high = _checked(f, steps, interval, norm_Ab)
    if low == 0 or not _is_smooth(f, low, high):
        return _infinite(k)
    kappa, centre = high / low, math.sqrt(low) * math.sqrt(high)
    root = math.sqrt(kappa)

    def g(z: np.ndarray) -> np.ndarray:
        return _continued(f, z) / z

    # In t = |ξ|/(z² + |ξ|) the ellipse has its vertices at 0 and 1, and its foci at 1/(1 + κ) and κ/(1 + κ).
    u = np.geomspace(1e-16 / root, 1e16 * root, 6000) * np.array([[1], [-1]])
    minor = 2j * root / (kappa + 1)
    M = _largest(g(centre * np.sqrt(u * (u - minor) / (1 + minor * u))))
    for far in (g(low * np.array([1e-45, 1e-60])), g(high * np.array([1e20, 1e30]))):
        if not abs(far[1]) <= M:
            M = math.inf if _keeps_growing(far) else float(abs(far[1]))
    terms, noise = _chebyshev(
        lambda t: g(centre * np.sqrt((kappa - (kappa - 1) * t) / (1 + (kappa - 1) * t)))
    )
    if not _decays(terms, noise, M, (root + 1) / (root - 1)):
        return _infinite(k)
    return 2 * norm_Ab * M * root * np.exp(-2 * k / root)


def _has_pole(f: Function, z: np.ndarray) -> bool:
    """Return whether |f| grows without end as the points z close in on its largest value."""
    peaks = []
    for _ in range(10):
        values = np.nan_to_num(np.abs(f(z)), nan=math.inf, posinf=math.inf)
        top = int(values.argmax())
        peaks.append(values[top])
        z = np.linspace(z[max(top - 1, 0)], z[min(top + 1, len(z) - 1)], 65)
    return _keeps_growing(np.array([peaks[4], max(peaks)]))


def _least_squares(z: np.ndarray, values: np.ndarray, poles: np.ndarray) -> np.ndarray:
    """Return the largest residual on z ≤ 1 of the fit by z p(z²)/q(z²), with the first 0, 1, 2, … poles.

    Rational Arnoldi on diag(z²) gives a basis that stays well conditioned.
    """
    x, residual, errors = z * z, values, []
    basis = np.zeros((len(poles) + 1, len(z)), poles.dtype)
    w = z.astype(poles.dtype)
    for j in range(len(basis)):
        if j:
            pole = poles[j - 1]
            w = basis[j - 1] * (x if np.isinf(pole) else x / (x - pole) if abs(pole) > 1 else 1 / (x - pole))
        for _ in range(2):
            w = w - (basis[:j] @ w.conj()).conj() @ basis[:j]
            w /= np.linalg.norm(w)
        basis[j] = w
        residual = residual - np.vdot(w, residual) * w
        errors.append(_largest(residual))
    return np.minimum.accumulate(errors)


@np.errstate(all="ignore")
def rational(f: Any, steps: Any, interval: tuple[float, float], norm_b: float, poles: Any) -> Any:
    """Evaluate bound (6.13), for any poles: 2 ‖b‖ max |f(z) − z p(z²)/q(z²)| over the interval.

    q has the first k − 1 poles as its zeros. As in the paper, p of degree k − 1 is the least-squares fit on a
    discrete set, so the result lies a little above the best bound, and ends at the rounding error of the fit.

    Parameters
    ----------
    f : str or callable
        One function, as for ``apply``.
    steps : int or array of int
        The number k ≥ 1 of steps.
    interval : tuple of float
        The pair (σmin, σmax), which encloses all n singular values of the m×n matrix A, zeros included.
    norm_b : float
        The norm ‖b‖.
    poles : sequence of complex
        Numbers on the σ² axis, 0 and ``inf`` allowed, which are used cyclically. ``Decomposition.poles`` will
        do.

    Returns
    -------
    float or ndarray
        The bound on ‖f◇(A) b − y_k‖, in the shape of ``steps``. It is infinite if f is unbounded on the
        interval, or once a pole lies in it.
    """
    f, k, low, high = _checked(f, steps, interval, norm_b)
    most = int(k.max())
    try:
        used = np.array(list(islice(cycle(np.array(poles, complex, ndmin=1)), most - 1)), complex)
        if isinstance(poles, str) or used.shape != (most - 1,) or np.isnan(used).any():
            raise ValueError
    except (TypeError, ValueError):
        raise InputError(f"poles must be a list of numbers on the σ² axis, not {poles!r}") from None
    used = np.where(np.isinf(used), math.inf, used / high / high)
    inside = (used.imag == 0) & (used.real >= (low / high) ** 2) & (used.real <= 1)
    used = used[: inside.argmax()] if inside.any() else used

    # Polynomials need Chebyshev points in z², and poles near 0 need them in log z.
    t = np.sin(np.linspace(0, np.pi / 2, 2000 + 10 * most)) ** 2
    least = low / high or 1e-30
    z = np.unique([np.sqrt(least**2 + (1 - least**2) * t), least**t])
    values = f(high * z)
    size = _largest(values)
    if _has_pole(f, high * z) or (low == 0 and _keeps_growing(f(high * np.array([1e-45, 1e-60])))):
        return _infinite(k)
    errors = _least_squares(z, values / (size or 1), used if used.imag.any() else used.real)
    return np.append(2 * norm_b * size * errors, math.inf)[np.minimum(k, len(errors) + 1) - 1]
