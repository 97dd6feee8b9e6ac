"""One function of one run, in the single form that the recurrences and the bound understand."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy.fft

from gmfdist.krylov.axis import Axis
from gmfdist.krylov.domain import Domain
from gmfdist.krylov.sampling import Sample, sample, user_points
from gmfdist.parallel.floating import EPS, ROUNDING, TINY

LEAST_SIGMA = 1e-30
"""Without a rank tolerance, the samples of f begin at this multiple of σmax, far below eps."""
_DEEPER = 1, 1e-30, 1e-60, 1e-90, 1e-120
"""The samples may begin lower still, by these factors. With the last, σ² is about to underflow."""
_NEAR_THE_ORIGIN = 200
"""f is tried at so many points below the rank tolerance."""

# These only tune speed, and were set on exp(−tx).
_FLAT_UP_TO = 0.05  # A φ that dies out at some σ must be flat up to this share of that σ,
_FLAT = 0.1  # in that it changes by no more than this share.
_HALVED_BY = 0.6  # It must have halved by this share of that σ, which a steep step has not.
_POLE_AT = 0.7  # Its pole lies at this share of the square of that σ,
_DECAY_STEPS = 1.3  # and it takes so many steps for each factor e in the tolerance.
_SAME_POLE = 5  # Two such poles within this ratio are not worth the second.
_COMPRESSIBLE = 150  # A basis is worth compressing if negative poles would serve φ in so many steps.
_MOST_NODES = 8192  # φ is interpolated in σ² at up to so many points.
_LOG_NODES = 1024  # φ is interpolated in log σ at so many points.
# The interpolant's coefficients are followed down to this, since cancellation in f may hide smaller ones.
_ABOVE_NOISE = 1e-6


class Start(NamedTuple):
    """The length and the error of the start vector, for a b of norm 1."""

    length: float
    error: float
    """The rounding error of the start vector, if it is Aᴴ b."""
    image: bool = False
    """Whether the start vector is Aᴴ b itself, and not a damped form of it."""


@lru_cache(maxsize=1)
def _landmarks(axis: Axis, depth: float, high: float) -> tuple[np.ndarray, ...]:
    """Return more σ to scan, since a narrow feature of f lies where the user's axis has it."""
    if not axis.eigen:
        return ()
    most = max(map(abs, axis.values(-depth, high)))
    return tuple(np.unique(axis.at(z)) for z in user_points(max(EPS * abs(axis.origin or most), TINY), most))


@dataclass(frozen=True, eq=False)
class Target:
    """One function to compute, in the form A^power φ(M) · start + offset · b.

    Here φ(σ²) = f(σ)/σ^order, and φ is ``at_null`` on the null space.

    | wanted               | start | power | order |
    |----------------------|-------|-------|-------|
    | f◇(A) b              | b     | 1     | 1     |
    | f◇(Aᴴ) b             | Aᴴ b  | 0     | 1     |
    | h(AᴴA) b             | b     | 0     | 0     |
    | h(A Aᴴ) b            | Aᴴ b  | 1     | 2     |

    In the third, f(σ) = h(σ²) and ``at_null`` is h(0). In the last, f(σ) = h(σ²) − h(0),
    and the offset is h(0). The third needs no factor A, so it is also h(M) b for any Hermitian M.
    """

    name: str
    formula: Callable[[np.ndarray], np.ndarray]
    """The function of the user's z."""
    power: int
    order: int
    span: tuple[float, float]
    """The least σ that counts, and a bound on the greatest."""
    axis: Axis = Axis()  # noqa: RUF009  (it is immutable)
    offset: complex = 0.0
    poles: tuple[complex, ...] = ()
    """Poles with which the Krylov approximation is exact."""
    damping: float = 0.0
    """The λ of a Tikhonov filter, for which f(σ) is σ/(σ² + λ²) over the scale of the axis, or else 0."""

    at_null: complex = 0.0
    singular: bool = False
    """Whether h(0) is not finite, so that b must have no part in the null space."""
    truncated: bool = True
    """Whether the values within the rank tolerance count as zero. If not, each counts with its own f(σ)."""
    skew: float = 0.0
    """A bound on the norm of A's skew part, if M is its Hermitian part and f◇(A) b is wanted."""
    wide: bool = False
    """Whether the target is for the adjoint of a tall matrix, which has a null space whatever its rank."""
    argument: Callable[[np.ndarray], np.ndarray] = np.asarray
    """The map from σ to the z that it stands for."""
    domain: Domain = Domain()  # noqa: RUF009  (it is immutable)
    depth: float = 0.0
    """The formula also takes σ down to −depth if M may be indefinite. Those stand for eigenvalues −σ²."""
    quadratic: bool = False
    """Whether only bᴴy is wanted. This applies to the last two rows of the table above."""
    gaps: tuple[tuple[float, float], ...] = ()
    """Intervals of σ around the poles of f, which are known to hold no singular value."""
    noise: Callable[[np.ndarray], np.ndarray] | None = None
    """Bounds the error that cancellation leaves in the formula. If it is unknown, the sample shows it."""

    def as_written(self, sigma: np.ndarray) -> np.ndarray:
        """Return the formula at these σ, even beyond its domain."""
        return self.formula(self.argument(sigma))

    def f(self, sigma: np.ndarray) -> np.ndarray:
        """Return the formula at these σ, continued by a constant beyond its domain.

        A singular value beyond the domain is an error, which the caller must detect.
        """
        return self.formula(np.clip(self.argument(sigma), *self.domain.z))

    @cached_property
    def jump(self) -> float:
        """The amount by which f at the least σ that counts differs from ``at_null``."""
        return float(np.abs(self.f(np.array(self.span[:1])) - self.at_null)[0])

    @np.errstate(all="ignore")
    def change_between(self, first: float, last: float) -> float:
        """Return the most by which f differs from what the null space gets, between two σ of one sign."""
        points = np.geomspace(first, last, _NEAR_THE_ORIGIN)
        values = self.f(points) if first > 0 else self.as_written(points)
        return float(np.nanmax(np.abs(values - self.at_null), initial=0))

    def change_up_to(self, sigma: float) -> float:
        """Return the most by which f differs from what the null space gets, from the origin up to σ."""
        if sigma not in self._changes:  # Each of many vectors may ask.
            self._changes[sigma] = self.change_between(min(LEAST_SIGMA * self.span[1], sigma), sigma)
        return self._changes[sigma]

    @cached_property
    def _changes(self) -> dict[float, float]:
        return {}

    def whole_span(self) -> tuple[float, float]:
        """Return the range of σ over which to sample f.

        That is ``span``, unless every σ counts and f has a peak below it: then it begins below the peak.
        """
        low, high = self.span
        if self.truncated or low > LEAST_SIGMA * high:
            return low, high
        rounding = ROUNDING * abs(self.at_null + self.offset)
        for factor in _DEEPER:
            here = self.change_between(factor * low, factor * low) + rounding
            if self.change_between(_DEEPER[-1] * low, factor * low) <= 2 * here:
                break
        return factor * low, high

    def times(self, factor: Callable[[np.ndarray], np.ndarray]) -> Target:
        """Return the target with f(σ) · factor(σ) in place of f."""
        plain = replace(self, argument=np.asarray, domain=Domain(), noise=None)
        return replace(plain, formula=lambda s: self.f(s) * factor(s))

    def in_a_gap(self, sigma: Any) -> np.ndarray:
        """Return which σ lie within one of the ``gaps``."""
        return np.any([(left < sigma) & (sigma < right) for left, right in (*self.gaps, (0, 0))], axis=0)

    @cached_property
    def sample(self) -> Sample:
        """The sample of f over the ``span``, without the ``gaps``."""
        landmarks = _landmarks(self.axis, self.depth, self.span[1])
        ends = np.unique(np.clip(np.append(self.span, self.gaps), *self.span)).tolist()
        pieces = [piece for piece in pairwise(ends) if not self.in_a_gap(np.mean(piece))] or [self.span]
        return Sample.joined(
            [sample(self.f, *piece, not self.poles, self._blur, landmarks) for piece in pieces]
        )

    @property
    def key(self) -> list[object]:
        """The data by which a checkpoint looks up this target's work.

        Two functions may have the same key, so ``agrees`` must confirm a match.
        """
        flags = self.truncated, self.quadratic, self.singular, self.wide
        return [self.name, self.power, self.order, *flags, f"{self.f(np.array(self.span[1:]) / 2)[0]:.6g}"]

    def _values(self, points: np.ndarray) -> np.ndarray:
        below = self.as_written(points[points < 0]) if self.depth else ()
        return np.concatenate([self.f(points[points >= 0]), below, [self.at_null, self.offset]])

    @cached_property
    def fingerprint(self) -> tuple[np.ndarray, np.ndarray]:
        """The points at which the bounds know f, and its values there."""
        below = -self.mirrored_sample.points if self.depth > self.span[0] else []
        points = np.append(self.sample.points, below)
        return points, self._values(points)

    def agrees(self, saved: tuple[np.ndarray, np.ndarray]) -> bool:
        """Return whether f has a ``fingerprint`` that was saved, but for how another processor may round."""
        values = self._values(saved[0])
        return values.shape == saved[1].shape and np.allclose(
            values, saved[1], 4 * ROUNDING, 0, equal_nan=True
        )

    @cached_property
    def mirrored_sample(self) -> Sample:
        """The sample of the formula at −σ."""
        ends = self.span[0], self.depth
        landmarks = [-some[::-1] for some in _landmarks(self.axis, self.depth, self.span[1])]
        return sample(lambda s: self.as_written(-s), *ends, not self.poles, self._blur, landmarks)

    @property
    def _blur(self) -> float:
        """The rounding error of σ² when it is added to the origin."""
        return EPS * abs(self.axis.origin / self.axis.scale)

    def decay_pole(self, tol: float) -> float | None:
        """Return a pole for a φ like exp(−tx), which is flat at first and dies out within the spectrum.

        One pole at about that point gains a factor of 2.4 a step, however far the spectrum goes on.
        """
        points, values = self.sample.points, self.sample.values
        if self.order or not np.isfinite(values).all() or not values[0]:
            return None
        end = points[np.flatnonzero(np.abs(values) >= tol * abs(values[0]))[-1]]
        flat = np.abs(values[points <= _FLAT_UP_TO * end] - values[0]) <= _FLAT * abs(values[0])
        gradual = np.abs(values[points >= _HALVED_BY * end]) <= abs(values[0]) / 2
        return -float(end**2) * _POLE_AT if flat.all() and gradual.all() and end < self.span[1] / 2 else None

    def degree(self, tol: float) -> int | None:
        """Return the degree of a polynomial within ``tol`` of φ from 0 up, or None if it is not moderate."""
        if tol not in self._degrees:
            self._degrees[tol] = self._degree(tol)
        return self._degrees[tol]

    @cached_property
    def _degrees(self) -> dict[float, int | None]:
        return {}

    def _degree(self, tol: float) -> int | None:
        for count in (256, _MOST_NODES):
            sigma = self.span[1] * np.cos(np.pi * (np.arange(count) + 0.5) / (2 * count))
            with np.errstate(all="ignore"):
                values = self.f(sigma)
                phi = values / sigma**self.order
                if not np.isfinite(phi).all():
                    return None
                terms = np.abs(scipy.fft.dct(phi / (np.abs(phi).max() or 1))) / count
            degree = int(np.max(np.flatnonzero(terms > max(tol / 100, 1e-13)), initial=0))
            seen = np.abs(values).max() >= np.nanmax(np.abs(self.sample.values), initial=0) / 100
            if degree < 0.7 * count and seen:
                return degree + 1
        return None

    @np.errstate(all="ignore")
    def rational_steps(self, low: float, tol: float) -> float:
        """Return about the fewest steps in which negative poles can serve φ on the σ from ``low`` up.

        Such poles resolve about as much in each decade of σ. So the steps go as the degree of a polynomial in
        log σ, which is low if φ is hard only near 0, and high or infinite if it has a steep step or a kink.
        """
        high, level = self.span[1], max(tol, _ABOVE_NOISE)
        nodes = (1 + np.cos(np.pi * (np.arange(_LOG_NODES) + 0.5) / _LOG_NODES)) / 2
        sigma = high * (max(low, self.span[0]) / high) ** nodes
        phi = self.f(sigma) / sigma**self.order
        if not np.isfinite(phi).all():
            return 0.0
        terms = np.abs(scipy.fft.dct(phi / (np.abs(phi).max() or 1))) / _LOG_NODES
        degree = int(np.max(np.flatnonzero(terms > level), initial=0))
        return degree / 2 * math.log(tol) / math.log(level) if degree < 0.7 * _LOG_NODES else math.inf


class Traits(NamedTuple):
    """What the functions of a run have in common."""

    degree: float = math.inf
    """The degree of a polynomial that serves every function, however small the singular values are."""
    smooth: bool = True
    """Whether no function has a kink or oscillates."""
    poles: tuple[complex, ...] = ()
    """Poles that reproduce all the functions, or else serve them within ``rounds`` steps each."""
    some_entire: bool = False
    """Whether a polynomial serves at least one of the functions."""
    rounds: float = 0.0
    """The steps that each of the ``poles`` takes if the functions die out, or 0 if the poles are exact."""
    quadratic: bool = False
    """Whether no vector is to be formed."""
    compressible: bool = True
    """Whether every function is hard only near 0, as the compression of a basis assumes."""

    @classmethod
    def of(cls, targets: Sequence[Target], tol: float) -> Traits:
        """Return the traits of these targets at this tolerance."""
        poles = dict.fromkeys(pole for target in targets for pole in target.poles)
        degrees = [target.degree(tol) or math.inf for target in targets]
        traits = cls(
            max(degrees),
            all(target.sample.smooth and target.sample.faint <= tol for target in targets),
            tuple(poles) if all(target.poles for target in targets) else (),
            min(degrees) < math.inf,
            quadratic=all(target.quadratic for target in targets),
            compressible=all(
                target.rational_steps(target.span[1] / min(degree, _MOST_NODES), tol) <= _COMPRESSIBLE
                for target, degree in zip(targets, degrees, strict=True)
            ),
        )
        if len(decays := [pole for target in targets if (pole := target.decay_pole(tol))]) < len(targets):
            return traits
        apart = [max(decays)]
        for pole in sorted(decays, reverse=True):
            apart += [pole] * (pole < _SAME_POLE * apart[-1])
        return traits._replace(poles=tuple(apart), rounds=_DECAY_STEPS * math.log(1 / tol))
