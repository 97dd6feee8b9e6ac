"""The Gauss rule of a run, with an enclosure of the integral that it stands for. docs/method.md derives it.

For the start vector b, bᴴ φ(M) b ≈ Σ |β_i|² φ(θ_i). The error of the vector φ(M) b is G(M) r, and b itself
is a rational function of M times r, so the error of the form is rᴴ H(M) r with

    H(x) = Σ_j conj(w_j) G[x, θ_j],    w = β · coupling.

Each Ritz pair limits how r can be spread over the spectrum: ‖(M − θ_i)⁻¹ r‖ = 1/|coupling_i|. So wherever

    H(x) ≤ b_0 + Σ b_i |coupling_i|²/(x − θ_i)²    on the spectrum,

the error is at most Σ b_i. That is about as sharp as a Gauss-Radau rule, for any φ and any poles.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from gmfdist.krylov.projection import Projection
from gmfdist.krylov.target import Target
from gmfdist.parallel.floating import EPS
from gmfdist.spectrum.region import SAMPLING, Region, null_points, points, squares_apart, stretch

_BESIDE = 2e-5
"""The distance, relative to θ_j, at which G is taken on either side in place of G(θ_j).

Any value keeps the bound true, since r is orthogonal to (M − θ_j)⁻¹ r. This one balances cancellation against
curvature.
"""


@dataclass(frozen=True)
class Rule:
    """A Gauss rule, with the values that enclose the integral of φ or of a function of φ.

    Values are listed by place. The places are the nodes, the points just below them, the points just above
    them, and then the sample ``points``.
    """

    nodes: Projection
    beside: np.ndarray
    """The distance from each node to the two places beside it, on the axis of M."""
    points: np.ndarray
    """The sample points σ, ascending. A negative σ stands for the eigenvalue −σ²."""
    joined: np.ndarray
    """Whether the spectrum may fill the interval from each sample point to the next."""
    phi: np.ndarray
    """The value of φ at each place."""

    def summary(self) -> Rule:
        """Return the rule without the vectors and matrices of its run, which it does not need."""
        nodes = replace(
            self.nodes, right=np.empty((0, 0)), left=None, defects=None, residual=None, close=None
        )
        return replace(self, nodes=nodes)

    @property
    def weights(self) -> np.ndarray:
        return np.abs(self.nodes.beta) ** 2

    @property
    def at_nodes(self) -> np.ndarray:
        return self.phi[: len(self.beside)]

    @property
    def squares(self) -> np.ndarray:
        """The position x of each place on the axis of M."""
        theta = self.nodes.theta
        around = theta - self.beside, theta + self.beside
        return np.concatenate([theta, *around, self.points * np.abs(self.points)])

    @np.errstate(all="ignore")
    def enclose(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return lower and upper bounds on ∫ g, which leave out rounding and the defects.

        Each column of ``values`` holds one real function g, with a row for each place.
        """
        nodes, k = self.nodes, len(self.beside)
        gauss, w = self.weights @ values[:k], nodes.beta * nodes.coupling
        values = values - values[0]  # so that the null space adds nothing to what cancels
        among = squares_apart(nodes.sigma, nodes.sigma, nodes.theta) + (nodes.theta - nodes.sigma**2)[:, None]
        gaps = squares_apart(self.points, nodes.sigma, nodes.theta)
        gaps = np.vstack([among - self.beside[:, None], among + self.beside[:, None], gaps])
        cauchy = np.divide(1, gaps, out=np.zeros_like(gaps), where=gaps != 0)
        G = values[k:] * (cauchy @ w)[:, None] - cauchy @ (w[:, None] * values[:k])
        at_nodes, G, cauchy = (G[:k] + G[k : 2 * k]) / 2, G[2 * k :], cauchy[2 * k :]
        errors = np.tile(np.abs(stretch(self.points, nodes.shift)[:, None] * G).max(axis=0), 2)
        if not nodes.shift:  # In another norm, the coupling says nothing of how r is spread.
            H = (G * (cauchy @ w.conj())[:, None] - cauchy @ (w.conj()[:, None] * at_nodes)).real
            errors = np.fmin(errors, self._majorant(np.hstack([-H, H]), cauchy))
        below, above = np.split(SAMPLING * np.nan_to_num(errors, nan=math.inf, posinf=math.inf), 2)
        return gauss - below, gauss + above

    def _majorant(self, H: np.ndarray, cauchy: np.ndarray) -> np.ndarray:
        """Return Σ b_i for a majorant of each column of H, as in the module's docstring.

        Each interval of the sample is covered by its largest term, and then all b_i shrink by one factor.
        """
        H = np.maximum(np.maximum(H[1:], H[:-1])[self.joined], 0)
        V = cauchy * np.abs(self.nodes.coupling)
        # The Ritz vectors and r are orthonormal, so a unit combination of them gives a term too. These two
        # peak at the ends, as Radau's rules do, and count only beyond all nodes, where they are monotone.
        beyond = (cauchy < 0).all(axis=1), (cauchy > 0).all(axis=1)
        ends = [
            (1 + V @ V[at]) ** 2 / (1 + V[at] @ V[at]) * (side & side[at])
            for at, side in zip((0, -1), beyond, strict=True)
        ]
        terms = np.column_stack([V**2, *ends])
        terms = np.minimum(terms[1:], terms[:-1])[self.joined]
        terms = np.column_stack([np.ones(len(terms)), terms])
        leading = terms.argmax(axis=1)
        order = np.argsort(leading, kind="stable")
        used, firsts = np.unique(leading[order], return_index=True)
        b = np.maximum.reduceat((H / terms.max(axis=1)[:, None])[order], firsts)
        slack = np.divide(H, terms[:, used] @ b, out=np.zeros_like(H), where=H != 0).max(axis=0)
        return np.minimum(slack * b.sum(axis=0), H.max(axis=0))


def null_rule(target: Target) -> Rule:
    """Return the rule for a vector that M maps to 0."""
    nodes = Projection(np.zeros(1), np.ones(1), np.zeros(1), np.empty(0))
    return Rule(nodes, np.ones(1), np.ones(2), np.ones(1, bool), np.full(5, target.at_null))


def _zones(target: Target, projection: Projection, region: Region) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return the sample points and the values of f for each connected part of the region, ascending."""
    s, f_s, _ = points(target, projection, region)
    s, first = np.unique(s, return_index=True)
    f_s, sigma = f_s[first], projection.sigma[projection.sigma > region.cut]
    if target.sample.smooth and len(sigma):  # Right beside a node H is all rounding, and others speak for it.
        near = np.searchsorted(sigma, s * (1 - _BESIDE)) < np.searchsorted(sigma, s * (1 + _BESIDE))
        kept = ~near | (s == region.low) | (s == region.high)
        s, f_s = s[kept], f_s[kept]
    zeros = np.unique(null_points(region, projection.sigma))
    zones = (s[s < 0], f_s[s < 0]), (zeros, np.full(len(zeros), target.at_null)), (s[s > 0], f_s[s > 0])
    return [(np.resize(at, max(len(at), 2)), np.resize(f, max(len(at), 2))) for at, f in zones if len(at)]


@np.errstate(all="ignore")
def rule(
    projection: Projection,
    target: Target,
    region: Region,
    phi: Callable[[np.ndarray, np.ndarray], np.ndarray] = lambda s, f: f,
) -> Rule:
    """Return the Gauss rule of a projection. ``phi`` computes φ from σ and f(σ)."""
    sigma, theta = projection.sigma, projection.theta
    kept = np.tile(sigma > region.cut, 3)
    beside = _BESIDE * np.where(sigma > region.cut, theta, np.maximum(np.abs(theta), EPS * region.high**2))
    s = np.sqrt(np.abs(np.concatenate([sigma**2, theta - beside, theta + beside])))
    f = np.full(len(s), target.at_null, np.result_type(target.sample.values, target.at_null))
    f[kept] = target.f(s[kept])
    at, f_at = zip(*_zones(target, projection, region), strict=True)
    joined = np.concatenate([np.arange(len(zone)) > 0 for zone in at])[1:]
    nodes = Projection(
        sigma, projection.beta, projection.coupling, np.empty(0), shift=projection.shift, dips=projection.dips
    )
    values = phi(np.concatenate([s, *at]), np.concatenate([f, *f_at]))
    return Rule(nodes, beside, np.concatenate(at), joined, values)
