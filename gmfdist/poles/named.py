"""The pole sequences that the user can ask for by name, or list."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import cycle

import numpy as np

from gmfdist.errors import InputError
from gmfdist.krylov.target import Target
from gmfdist.parallel import Comm
from gmfdist.parallel.floating import TINY
from gmfdist.poles import families
from gmfdist.poles.sequences import MANY, Adaptive, Fixed
from gmfdist.poles.spec import PoleSpec
from gmfdist.spectrum.known import Spectrum

# The power of σ below which a decay counts as exponential, and the number of points at which one is sought.
_STEEP, _SAMPLES = -8, 20
_INSIDE = 0.999  # the fraction of the estimated σmin from which a pole lies inside the spectrum
_NEAR_ORIGIN = 1e-3  # the ratio √|ξ|/σmax at which short recurrences lose six digits
_SHIFT = -1.5  # the shift of M that short recurrences use for a pole near 0, in multiples of σmin²


def suitable_family(targets: Sequence[Target], low: float, high: float) -> str:
    """Return "laplace" if every φ falls faster than any power, as exp(−x) does, and else "cauchy".

    A Cauchy-Stieltjes function cannot fall that fast.
    """

    def fast(target: Target) -> bool:
        sigma = np.geomspace(low, high, _SAMPLES)
        with np.errstate(all="ignore"):
            phi = np.abs(target.f(sigma) + target.offset) / sigma**target.order
            slopes = np.diff(np.log(np.maximum(phi, TINY))) / np.diff(np.log(sigma))
        return bool(np.any(slopes < _STEEP))

    return "laplace" if targets and low < high and all(map(fast, targets)) else "cauchy"


class NamedPoles:
    """The poles that ``spec`` stands for, given a spectrum and the option ``recurrence``.

    They are in the units of the scaled matrix T, and not in the user's.
    """

    def __init__(self, spec: PoleSpec, recurrence: str, spectrum: Spectrum) -> None:
        self.spec, self.recurrence, self.spectrum = spec, recurrence, spectrum
        self._written = (0.0, math.inf) if spec.kind == "extended" else spec.values
        self._listed = [spectrum.axis.xi(pole) for pole in self._written]
        self._suspect = [p.real for p in self._listed if not p.imag and 0 <= p.real <= spectrum.high**2]
        self._interval = spectrum.given if spectrum.given and spectrum.given[0] > 0 else None
        nearest = min(map(abs, self._listed), default=math.inf)
        short = recurrence in ("short", "two-pass")
        self._shifted = nearest == 0 or (short and nearest**0.5 < _NEAR_ORIGIN * spectrum.high)

    @property
    def needs_upper_end(self) -> bool:
        """Whether a pole lies within the enclosure of σmax."""
        return any(pole > self.spectrum.top**2 for pole in self._suspect)

    @property
    def needs_estimate(self) -> bool:
        """Whether σmin has yet to be estimated, to place the poles, to check them or to choose the shift."""
        placed = not self._listed and self.spec.kind != "adaptive" and self._interval is None
        return self.spectrum.estimate is None and (placed or self._shifted or bool(self._suspect))

    @property
    def _least(self) -> float:
        assert self.spectrum.estimate is not None
        return self.spectrum.estimate.least

    @property
    def shift(self) -> float:
        """The shift s for which short rational Lanczos on M + sI has no pole at or near 0."""
        return _SHIFT * self._least**2 if self._shifted else 0.0

    def check(self) -> None:
        """Refuse a pole that lies among the singular values."""
        spectrum = self.spectrum
        for written, pole in zip(self._written, self._listed, strict=True):
            singular = pole == 0 and spectrum.estimate and spectrum.estimate.singular
            inside = pole in self._suspect and pole.real >= (_INSIDE * self._least) ** 2
            if spectrum.axis.eigen and (singular or inside):
                low, high = spectrum.axis.values(0 if singular else self._least, spectrum.high)
                raise InputError(
                    f"the pole {written:g} lies inside the spectrum: the eigenvalues span about "
                    f"[{low:.4g}, {high:.4g}]. With --eigen, poles are on their axis, to one side of them"
                )
            if singular:
                raise InputError(
                    "a zero pole needs a nonsingular Gram matrix, and this one is singular "
                    "(A is rank-deficient): use negative poles, such as shift-invert"
                )
            if inside:
                low, high = (spectrum.axis.value(end) ** 2 for end in (self._least, spectrum.high))
                raise InputError(
                    f"the pole {written:g} lies inside the spectrum: σ² spans about [{low:.4g}, {high:.4g}]. "
                    "Poles are on the σ² axis and usually negative"
                )

    def sequence(self, targets: Sequence[Target], least_root: float, comm: Comm) -> Fixed:
        """Return the sequence of poles for a run. This is collective.

        No pole of a family has √|ξ| below ``least_root``, where rounding would swallow it. Poles that the
        user listed stay as they are.
        """
        spec = self.spec
        if spec.kind == "adaptive":
            return Adaptive(least_root, self.recurrence == "two-pass")
        held = MANY if spec.kind == "eds" else spec.count or len(spec.values) or 1
        if self._listed:
            return Fixed(cycle(self._listed), held)
        low, high = self._interval or (self._least, self.spectrum.high)
        if spec.kind == "shift-invert":
            return Fixed(cycle([min(families.shift_invert(low, high), -(least_root**2))]), held)
        family = spec.family or comm.once(suitable_family, targets, low, high)
        eds = spec.kind == "eds"
        poles = (
            families.eds(low, high, family)
            if eds
            else cycle(families.zolotarev(spec.count, low, high, family))
        )
        return Fixed((min(pole, -(least_root**2)) for pole in poles), held)
