"""The one record of what is known of an operator's spectrum, for every function and every vector."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

from gmfdist.errors import GmfdistError
from gmfdist.krylov.axis import Axis
from gmfdist.krylov.projection import NOISE, Projection
from gmfdist.krylov.target import LEAST_SIGMA, Target
from gmfdist.parallel.floating import ROUNDING
from gmfdist.parallel.records import Record, attributes
from gmfdist.result import LowerEnd
from gmfdist.spectrum.eigenvalue_bounds import EigenvalueBounds
from gmfdist.spectrum.guarantees import INTERVAL_SLACK, RITZ_DRIFT
from gmfdist.spectrum.region import Region

_OF_THE_LOWER_END = (
    "lower",
    "full_rank",
    "status",
    "clear",
    "unresolved",
    "ceiling",
    "rank",
    "given",
    "violation",
)
_LEARNED = *_OF_THE_LOWER_END, "bounds", "rounding", "deficient", "estimate", "pinned", "gaps"


class Estimate(NamedTuple):
    """A rough idea of the lower end of the spectrum, to place poles by. No bound rests on it."""

    least: float
    singular: bool


class Indefinite(GmfdistError):
    """Raised if an M that was hoped to be semidefinite has an eigenvalue at or below ``lowest``.

    The run is then void.
    """

    def __init__(self, lowest: float) -> None:
        super().__init__(lowest)
        self.lowest = lowest


@dataclass(frozen=True)
class Spectrum:
    """What is known of the roots σ of M's eigenvalues, which are the singular values of T if M = TᴴT.

    These are plain data, the same on every rank.
    """

    shape: tuple[int, int]
    bounds: EigenvalueBounds
    """Bounds on the ends of M's eigenvalues. They never come from the user, who could be wrong."""
    rank_tol: float
    axis: Axis = Axis()  # noqa: RUF009  (it is immutable)
    rounding: float = ROUNDING
    """The backward error of a run, relative to σmax."""
    lower: float | None = None
    """The lower end: no σ lies between the rank tolerance and this."""
    full_rank: bool = False
    """Whether no σ lies within the rank tolerance."""
    status: LowerEnd = LowerEnd.NOT_NEEDED
    """Whether ``lower`` and ``full_rank`` are certified, given or assumed."""
    clear: float = math.inf
    """The lower end also rules out the negative eigenvalues −σ² for σ up to this."""
    unresolved: float = 0.0
    """An assumed lower end says nothing of the σ up to this."""
    ceiling: float = math.inf
    """No lower end above this is worth asking for."""
    rank: int | None = None
    deficient: bool | None = None
    """Whether a σ was seen within the rank tolerance, or None if none was sought."""
    given: tuple[float, float] | None = None
    """The user's interval in terms of σ, until it is violated."""
    violation: str = ""
    """How the user's interval was violated, if it was."""
    estimate: Estimate | None = None
    pinned: bool = False
    """Whether σmax is enclosed as tightly as it can be."""
    gaps: tuple[tuple[float, float], ...] = ()
    """Intervals of σ² that are shown to hold no eigenvalue of M. Each surrounds a pole of some f."""

    @classmethod
    def within(
        cls,
        shape: tuple[int, int],
        top: float,
        high: float,
        rank_tol: float,
        bottom: float = 0.0,
        **more: Any,
    ) -> Spectrum:
        """Return the record of an M with top ≤ σmax ≤ high, and no eigenvalue below ``bottom``."""
        return cls(shape, EigenvalueBounds(bottom, math.inf, top * top, high * high), rank_tol, **more)

    @cached_property
    def top(self) -> float:
        """A lower bound on σmax."""
        return math.sqrt(max(self.bounds.greatest, 0))

    @cached_property
    def high(self) -> float:
        """An upper bound on σmax."""
        return math.sqrt(max(self.bounds.high, 0))

    @property
    def bottom(self) -> float:
        """A lower bound on M's eigenvalues. If it is negative, M may be indefinite."""
        return self.bounds.low

    @property
    def definite(self) -> bool:
        """Whether ``bottom`` rules out a null space."""
        return self.bottom > (self.rank_tol * self.high) ** 2

    @property
    def semidefinite(self) -> bool:
        """Whether M is shown to be positive semidefinite, but for rounding."""
        return self._counts_as_nonnegative(self.bottom)

    def _counts_as_nonnegative(self, eigenvalue: float) -> bool:
        return eigenvalue >= -(self.rank_tol**2 + RITZ_DRIFT * self.rounding) * self.high**2

    def resolution(self, error: float) -> float:
        """Return the σ that cannot be told from 0, relative to σmax, after a backward ``error``."""
        return error ** (1 / self.axis.exponent)

    def lowered(self, sigma: float, error: float) -> float:
        """Return what is left of a computed σ after a backward ``error``, but at least half of it."""
        power = self.axis.exponent
        return max(max(sigma**power - error * self.high**power, 0) ** (1 / power), sigma / 2)

    @property
    def noise(self) -> float:
        """The σ, relative to σmax, that even the most accurate recurrence cannot tell from 0."""
        return self.resolution(NOISE * self.rounding)

    @property
    def in_products(self) -> float:
        """The backward error relative to A itself, and not to the shifted M."""
        shift = abs(self.axis.origin / self.axis.scale)
        return self.rounding / (1 + shift / self.high**2) if self.high else 0.0

    def check_sign(self, lowest: float) -> None:
        """Raise ``Indefinite`` if this Ritz value shows that M is not semidefinite."""
        if not self._counts_as_nonnegative(max(self.bottom, lowest)):
            raise Indefinite(lowest)

    @property
    def threshold(self) -> float:
        """The σ up to which singular values surely count as zero."""
        return self.rank_tol * self.top

    def span(self, truncated: bool = True) -> tuple[float, float]:
        """Return the least σ that counts, and the greatest. Unless ``truncated``, every σ counts."""
        least = math.sqrt(self.bottom) if self.definite else self.threshold * truncated
        return max(least, LEAST_SIGMA * self.high), self.high

    @property
    def rank_unknown(self) -> bool:
        """Whether TᴴT may yet turn out to have no null space."""
        undecided = self.status in (LowerEnd.NOT_NEEDED, LowerEnd.GIVEN) and not self.definite
        return undecided and self.shape[0] >= self.shape[1]

    @property
    def surely_full_rank(self) -> bool:
        """Whether a computation has shown that there is no null space."""
        return self.full_rank and self.status == LowerEnd.CERTIFIED

    def region(self, lower: float | None, target: Target, if_full_rank: bool = False) -> Region:
        """Return the region in which σ may lie, given a lower end or None.

        A ``lower`` that is only on trial is treated as if an inertia count had shown it.
        """
        region = self._positive_region(lower, target, if_full_rank)
        # If f needs no rank tolerance, the bound must hold for the values as they are, not moved to 0.
        # For f◇(A) b itself that is settled after the run, by `workspace.null_space`.
        moved = 0.0 if target.truncated or target.order == 1 else region.null or 0.0
        region = region._replace(unresolved=max(region.unresolved, moved))
        if self.axis.factored:
            return region
        clear = 0.0 if lower is None else self.clear if lower == self.lower else math.inf
        near, far = max(clear, self._least_counted(target)), math.sqrt(max(-self.bottom, 0))
        negative, dip = (near, far) if near < far else None, min(far, region.null or 0.0)
        return region._replace(negative=negative, dip=dip)

    def _least_counted(self, target: Target) -> float:
        """Return the least σ at which the bound must take the target's f into account."""
        return self.span()[0] if target.truncated else min(self.span(False)[0], target.span[0])

    def _positive_region(self, lower: float | None, target: Target, if_full_rank: bool) -> Region:
        high, null = self.high, self.rank_tol * self.high
        if self.definite:
            return Region(min(max(lower or 0, self.span()[0]), high), high, None, 0.0, True, self.rounding)
        if lower is None and not target.truncated:
            return Region(self._least_counted(target), high, 0.0, 0.0, False, self.rounding)
        # An uncertified full rank is relied on only for a nonzero h(0). Otherwise, allowing for a null space
        # costs little, and guards against one that was missed.
        shown = self.status == LowerEnd.CERTIFIED or (bool(target.at_null) and lower is not None)
        full = if_full_rank or (self.full_rank and shown and (self.lower or 0) > null and not target.wide)
        zeros = None if full else null
        if lower is None:
            return Region(*self.span(), zeros, self.threshold, False, self.rounding)
        cut = max(lower / 2, self.threshold)
        return Region(min(lower, high), high, zeros, cut, True, self.rounding, self.unresolved)

    def zero_level(self, projection: Projection) -> float:
        """Return the σ up to which a Ritz value is noise, or may count as zero."""
        return max(projection.noise(self.high, self.rounding), self.rank_tol * self.high)

    def saved(self) -> Record:
        """Return all that has been learned, for a checkpoint."""
        return attributes(self, _LEARNED)

    def with_saved(self, saved: Record) -> Spectrum:
        """Return the record with what an earlier run had learned, except what this run has refuted."""
        known = replace(replace(self, **saved), gaps=tuple({*self.gaps, *saved["gaps"]}))
        doubted = known.status == LowerEnd.ASSUMED and (self.lower or math.inf) < (known.lower or 0)
        if self.violation or doubted:
            known = replace(known, **attributes(self, _OF_THE_LOWER_END))
        return known.with_rounding(self.rounding)

    def with_interval(self, interval: tuple[float, float]) -> Spectrum:
        """Return the record with the interval that the user gave."""
        low, high = sorted(map(self.axis.sigma, interval))
        known = replace(self, given=(low, high))
        if low > self.threshold:
            known = replace(known, lower=low * (1 - INTERVAL_SLACK), status=LowerEnd.GIVEN, ceiling=0)
            known = replace(known, clear=math.inf if self.axis.eigen else low * (1 - INTERVAL_SLACK))
        return known.reaching(self.top)

    def with_top(self, top: float, high: float) -> Spectrum:
        """Return the record, given that top ≤ σmax ≤ high."""
        bounds = self.bounds.narrowed(-math.inf, math.inf, top * top, high * high)
        return replace(self, bounds=bounds).reaching(top)

    def with_rounding(self, rounding: float) -> Spectrum:
        """Return the record, given this much noise in the products. More noise widens the bounds on σmax."""
        if not rounding > self.rounding:
            return self
        wider, bounds = (1 + 2 * (rounding - self.rounding)) ** 2, self.bounds
        bounds = replace(bounds, greatest=bounds.greatest / wider, high=bounds.high * wider)
        return replace(self, bounds=bounds, rounding=rounding)

    def with_final_lower(
        self, lower: float, status: LowerEnd, full_rank: bool, signed: bool = True
    ) -> Spectrum:
        """Return the record with a lower end that is not to be improved.

        A ``signed`` one rules out negative eigenvalues too.
        """
        known = replace(self, lower=lower, status=status, ceiling=0, full_rank=full_rank, unresolved=0.0)
        return replace(known, clear=math.inf if signed else 0.0)

    def without_lower(self) -> Spectrum:
        """Return the record with no knowledge of the lower end or of the rank."""
        unknown = replace(self, lower=None, status=LowerEnd.NOT_NEEDED, ceiling=math.inf)
        return replace(unknown, full_rank=False, rank=None, unresolved=0.0, clear=math.inf)

    def reaching(self, ritz: float) -> Spectrum:
        """Return the record, given that σmax is at least ``ritz``. That may violate the user's interval."""
        if self.given and ritz > self.given[1] * (1 + INTERVAL_SLACK + 2 * self.rounding):
            what = "an eigenvalue at or beyond" if self.axis.eigen else "a singular value of at least"
            return self.violated(f"A has {what} {self.axis.value(ritz):.6g}")
        return self

    def refuted(self, ritz: float) -> Spectrum:
        """Return the record, given a positive σ near ``ritz``, below a lower end that is not certified."""
        if self.status == LowerEnd.GIVEN:
            what = "an eigenvalue" if self.axis.eigen else "a positive singular value"
            return self.violated(f"A has {what} near {self.axis.value(ritz):.3g}")
        return replace(self, lower=ritz / 2, ceiling=ritz / 2)

    def violated(self, finding: str) -> Spectrum:
        """Return the record without the user's interval, which this finding contradicts."""
        known = replace(self, violation=finding, given=None)
        return known.without_lower() if self.status == LowerEnd.GIVEN else known
