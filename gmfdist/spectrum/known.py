"""What is known of the singular values: plain data, the same on every rank, for every function and vector."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from gmfdist.krylov.error_bound import Region
from gmfdist.krylov.projection import Projection
from gmfdist.krylov.target import Target
from gmfdist.parallel.floating import ROUNDING
from gmfdist.result import LowerEnd
from gmfdist.spectrum.guarantees import INTERVAL_SLACK, LEAST_SIGMA


class Estimate(NamedTuple):
    """Enough to place poles by. No bound rests on it."""

    least: float
    singular: bool


@dataclass(frozen=True)
class Spectrum:
    """Of T = A / ``scale``. ``top`` ≤ σmax ≤ ``high``, which never comes from the user: that could be low."""

    shape: tuple[int, int]
    top: float
    high: float
    rank_tol: float
    scale: float = 1.0
    rounding: float = ROUNDING  # the backward error of a run, relative to σmax
    lower: float | None = None  # no σ lies between the rank tolerance and this, on the authority of `status`
    full_rank: bool = False  # on the same authority
    status: LowerEnd = LowerEnd.NOT_NEEDED
    ceiling: float = math.inf  # of the lower ends that are still worth asking for; 0 if none is
    rank: int | None = None
    unresolved: float = 0.0  # an assumed lower end says nothing of the σ up to this
    given: tuple[float, float] | None = None  # the user's interval, until it is violated
    violation: str = ""
    estimate: Estimate | None = None
    pinned: bool = False  # whether σmax is enclosed as tightly as it can be

    @property
    def threshold(self) -> float:
        """Singular values up to this surely count as zero."""
        return self.rank_tol * self.top

    def span(self, truncated: bool = True) -> tuple[float, float]:
        """From the least σ that counts to the greatest. Unless ``truncated``, every σ counts."""
        return max(self.threshold * truncated, LEAST_SIGMA * self.high), self.high

    @property
    def rank_unknown(self) -> bool:
        """Whether TᴴT may yet turn out to have no null space."""
        return self.status in (LowerEnd.NOT_NEEDED, LowerEnd.GIVEN) and self.shape[0] >= self.shape[1]

    def region(self, lower: float | None, target: Target, if_full_rank: bool = False) -> Region:
        """Where singular values may lie, given a lower end or none."""
        high, null = self.high, self.rank_tol * self.high
        if lower is None and not target.truncated:
            return Region(*self.span(truncated=False), 0.0, 0.0, False, self.rounding)
        # Only h(0) is worth the assumption: elsewhere the null space costs little, and guards against a miss.
        shown = self.status == LowerEnd.CERTIFIED or (bool(target.at_null) and lower is not None)
        full = if_full_rank or (self.full_rank and shown and (self.lower or 0) > null and not target.wide)
        zeros = None if full else null
        if lower is None:
            return Region(*self.span(), zeros, self.threshold, False, self.rounding)
        cut = max(lower / 2, self.threshold)
        return Region(min(lower, high), high, zeros, cut, True, self.rounding, self.unresolved)

    def zero_level(self, projection: Projection) -> float:
        """Ritz values up to this are noise, or may count as zero."""
        return max(projection.noise(self.high, self.rounding), self.rank_tol * self.high)

    def with_interval(self, interval: tuple[float, float]) -> Spectrum:
        low, high = (end / self.scale for end in interval)
        known = replace(self, given=(low, high))
        if low > self.threshold:
            known = replace(known, lower=low * (1 - INTERVAL_SLACK), status=LowerEnd.GIVEN, ceiling=0)
        return known.reaching(self.top)

    def with_top(self, top: float, high: float) -> Spectrum:
        return replace(self, top=max(self.top, top), high=min(self.high, high)).reaching(top)

    def with_rounding(self, rounding: float) -> Spectrum:
        """The products have shown this much noise. If that is news, the enclosure of σmax widens."""
        rounding = max(self.rounding, rounding)
        wider = 1 + 2 * (rounding - self.rounding)
        return replace(self, top=self.top / wider, high=self.high * wider, rounding=rounding)

    def with_final_lower(self, lower: float, status: LowerEnd, full_rank: bool) -> Spectrum:
        """After this, no better one is asked for."""
        return replace(self, lower=lower, status=status, ceiling=0, full_rank=full_rank, unresolved=0.0)

    def without_lower(self) -> Spectrum:
        unknown = replace(self, lower=None, status=LowerEnd.NOT_NEEDED, ceiling=math.inf)
        return replace(unknown, full_rank=False, rank=None, unresolved=0.0)

    def reaching(self, ritz: float) -> Spectrum:
        """σmax has been seen to be at least ``ritz``."""
        if self.given and ritz > self.given[1] * (1 + INTERVAL_SLACK + 2 * self.rounding):
            return self._violated(f"A has a singular value of at least {ritz * self.scale:.6g}")
        return self

    def refuted(self, ritz: float) -> Spectrum:
        """A positive singular value has been seen near ``ritz``, below an uncertified lower end."""
        if self.status == LowerEnd.GIVEN:
            return self._violated(f"A has a positive singular value near {ritz * self.scale:.3g}")
        return replace(self, lower=ritz / 2, ceiling=ritz / 2)

    def _violated(self, finding: str) -> Spectrum:
        known = replace(self, violation=finding, given=None)
        return known.without_lower() if self.status == LowerEnd.GIVEN else known
