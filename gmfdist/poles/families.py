"""Pole families for singular values in [low, high]. Poles lie on the σ² axis."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from itertools import count

import numpy as np
from scipy.special import ellipk, ellipkm1


def _dn(s: np.ndarray, k: float) -> np.ndarray:
    """Return dn(sK | 1 − k²) as a sum of sechs, since scipy.special.ellipj loses all accuracy for small k."""
    quarter, other = ellipkm1(k * k), ellipk(k * k)
    argument = np.abs(np.pi * quarter * (s[:, None] - 2 * np.arange(-30, 31)) / (2 * other))
    return np.pi / other * np.sum(np.exp(-argument) / (1 + np.exp(-2 * argument)), axis=1)


def _place(s: np.ndarray, low: float, high: float, family: str) -> np.ndarray:
    """Return Zolotarev's points for Laplace- or Cauchy-Stieltjes functions (Massei and Robol).

    Each parameter s in (0, 1) gives one point.
    """
    a = min(low / high, 0.99) ** 2  # in units of high²
    if family == "laplace":
        return -(high**2) * _dn(s, a)
    root = np.sqrt(1 - a)
    modulus = a / (1 + root) ** 2
    d = _dn(s, modulus)
    return high**2 * (1 + root) * (modulus - d) / (1 - d)


def zolotarev(number: int, low: float, high: float, family: str = "cauchy") -> list[float]:
    """Return the best ``number`` poles to use cyclically, with the largest in modulus first."""
    return _place((np.arange(number) + 0.5) / number, low, high, family).tolist()


def eds(low: float, high: float, family: str = "cauchy") -> Iterator[float]:
    """Yield the nested, equidistributed sequence of poles that has the asymptotic rate of Zolotarev's."""
    for j in count(1):
        yield float(_place(np.array([1 - (j / np.sqrt(2)) % 1]), low, high, family)[0])


def shift_invert(low: float, high: float) -> float:
    """Return the single pole that minimises the shift-and-invert bound."""
    return -low * high


def adaptive(ritz: np.ndarray, used: Sequence[complex], low: float, high: float) -> float:
    """Return the z < 0 at which the nodal function |Π(z − θ_i) / Π(1 − z/ξ_j)| is least.

    This is the rule of Güttel and Knizhnerman. ``ritz`` holds the θ_i, and ``used`` the ξ_j. The search
    covers √|z| from ``low`` to ``high``.
    """
    z = -(np.geomspace(low, high, 2000) ** 2)
    poles = np.array([pole for pole in used if np.isfinite(pole)])
    with np.errstate(divide="ignore"):
        nodal = np.log(ritz[:, None] - z).sum(axis=0) - np.log(np.abs(poles[:, None] - z)).sum(axis=0)
    return float(z[np.argmin(nodal)])


def with_infinity(number: int, low: float, high: float) -> list[float]:
    """Return ∞ and the best ``number`` finite poles to go with it.

    The pole ∞ needs no solver to be set up, and counts for half a pole.
    """
    return [math.inf, *_place(np.arange(1, number + 1) / (number + 0.5), low, high, "cauchy").tolist()]


def rate(poles: Sequence[float], low: float, high: float) -> float:
    """Return the factor by which a step of cyclic poles cuts the error of a Cauchy-Stieltjes function.

    u(z) = √((high² − z)/(low² − z)) maps the negative axis, where such a function is singular, to [1, κ].
    """
    u = np.geomspace(1, high / low, 200)
    nodes = np.array([1.0 if math.isinf(z) else math.sqrt((high**2 - z) / (low**2 - z)) for z in poles])[
        :, None
    ]
    return float(np.max(np.prod(np.abs(u - nodes) / (u + nodes), axis=0)) ** (1 / len(poles)))
