"""Traces without sampling: from all eigenvalues, from a determinant, or from inertia counts.

The methods that compute these sums are collective.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from gmfdist.estimation import dense as dense_methods
from gmfdist.estimation.dense import DenseSpectrum
from gmfdist.krylov.target import Target
from gmfdist.methods.sigma_min import InertiaCounts, LowerEndRequest, find_lower_end
from gmfdist.operators.operator import Operator
from gmfdist.parallel import assembly
from gmfdist.parallel.floating import EPS, ROUNDING
from gmfdist.parallel.sums import DRIFT
from gmfdist.planning import fill
from gmfdist.planning.plan import event
from gmfdist.planning.scheduler import solve
from gmfdist.planning.state import OperatorState
from gmfdist.result import LowerEnd
from gmfdist.spectrum import counts
from gmfdist.spectrum.guarantees import GRAM_SEES
from gmfdist.spectrum.known import Spectrum
from gmfdist.spectrum.values import Values

_ALIKE, _HALVINGS = 1e-8, 64
"""An f that is within ``_ALIKE`` of a logarithm, relative to its largest sample, is taken for one.

The bound allows for the difference. The bisection that fits the logarithm reaches rounding in ``_HALVINGS``
steps.
"""
_SHARP, _BLURRED = 1e-12, 1000 * EPS
"""Two samples that differ in f have found a jump if their relative distance is at most the first of these.

Their squares may differ by the second times the origin besides, since adding the origin rounds.
"""
_MOST_JUMPS = 16
"""A step function is summed by inertia counts only if its samples change at most twice so many times."""
_FARTHER, _NEARER = (1, 1e2, 1e3, 1e4, 1e5, 1e7), (2, 1e2, 1e4)
"""A plain and a checked inertia count are tried at these distances from a jump, in multiples of their errors.

Without pivoting, a count near a round number may fail.
"""
_RANK_AT, _FOR_THE_RANK = 1e-3, 20
"""The search for the rank begins at this share of σmax, and may always cost as much as so many counts.

No bound rests on these, or on the distances above.
"""

Count = Callable[[Operator, Spectrum, float, counts.Way], int | None]


class Sum(NamedTuple):
    """The value of a trace, and a bound on its absolute error."""

    value: complex
    error: float


class Offer(NamedTuple):
    """A way to compute the sums of some targets, with its cost.

    ``take`` returns a sum for each target, or None for one that the way turns out not to suit.
    """

    name: str
    cost: float
    targets: Sequence[Target]
    take: Callable[[], list[Sum | None]]
    tentative: bool = False
    """Whether the fill of a factor must be learnt before the offer can be taken."""


def _by_dense_method(
    dense: DenseSpectrum, way: dense_methods.Way, targets: Sequence[Target]
) -> list[Sum | None]:
    """Return the sum of each target over all eigenvalues or all singular values."""
    values, comm, options = dense.values(way), dense.state.T.comm, dense.state.options

    def add_up(values: Values) -> list[Sum]:
        with np.errstate(over="ignore", invalid="ignore"):
            terms = (dense_methods.evaluated(values, target) for target in targets)
            return [Sum(f.sum(), float(errors.sum())) for f, errors in terms]

    sums = comm.once(add_up, values)
    if way == "singular values" and any(
        not target.truncated and 2 * found.error > max(options.tol * abs(found.value), options.atol)
        for target, found in zip(targets, sums, strict=True)
    ):
        sums = comm.once(add_up, dense.with_tiny_measured(values))
    return [*sums]


def _whole(target: Target, spectrum: Spectrum, within: float = 0.0) -> bool:
    """Return whether the samples of f cover every eigenvalue, including those that count as zero."""
    continuous = not target.singular and abs(target.sample.values[0] - target.at_null) <= within
    return bool(spectrum.definite or (continuous and _nothing_negative(target, spectrum, within)))


def _nothing_negative(target: Target, spectrum: Spectrum, within: float = 0.0) -> bool:
    """Return whether every negative eigenvalue of M is so near 0 that it counts as 0, or has the same f."""
    if not spectrum.semidefinite or target.truncated or target.depth <= target.span[0]:
        return spectrum.semidefinite
    return not (np.abs(target.mirrored_sample.values - target.at_null) > within).any()


# A determinant


class _Logarithm(NamedTuple):
    """A fit to f, which is within ``misfit`` of a·log(sign·σ² + c) + b."""

    sign: int
    a: float
    b: float
    c: float
    misfit: float


@np.errstate(all="ignore")
def _logarithm(target: Target, sign: int) -> _Logarithm | None:
    """Return the logarithm that f is, or None if it is none.

    The logarithm is fitted at both ends and where f has risen half way, and then compared with all samples.
    """
    x, f = sign * target.sample.points[::sign] ** 2, target.sample.values[::sign]
    if np.iscomplexobj(f) or not np.isfinite(f).all() or f[0] == f[-1]:
        return None
    rise, beyond = (f - f[0]) / (f[-1] - f[0]), x - x[0]
    half = int(np.argmin(np.abs(rise - 1 / 2)))
    least, most = abs(x[0]) * math.sqrt(EPS), beyond[-1] / math.sqrt(EPS)  # These bracket x[0] + c.
    for _ in range(_HALVINGS):
        middle = math.sqrt(least) * math.sqrt(most)
        above = np.log1p(beyond[half] / middle) > rise[half] * np.log1p(beyond[-1] / middle)
        least, most = (middle, most) if above else (least, middle)
    a = (f[-1] - f[0]) / np.log1p(beyond[-1] / middle)
    b = f[-1] - a * np.log(beyond[-1] + middle)
    misfit = float(np.abs(a * np.log(beyond + middle) + b - f).max() + ROUNDING * abs(b))
    return _Logarithm(sign, a, b, middle - x[0], misfit) if misfit <= _ALIKE * np.abs(f).max() else None


def _by_determinant(state: OperatorState, target: Target, form: _Logarithm, way: str) -> list[Sum | None]:
    """Return the sum of a logarithm from log-determinants, or [None] if they cannot be had.

    Computed Cholesky factors are exact for a matrix that is off by a small multiple of the diagonal. So the
    factors of M + c minus and plus that multiple enclose the determinant.
    """
    M, T, spectrum, name = state.M, state.T, state.spectrum, state.costs.name
    n, diagonal = T.shape[1], M.diagonal() * (form.sign > 0) + max(form.c, 0)
    if not (least := -float(T.comm.max(-diagonal.min(initial=math.inf)))) > 0:
        return [None]
    # With its diagonal scaled to 1, the norm of a matrix is at most the length of a row.
    longest = n if way == "dense" or T.dense else T.comm.max(np.diff(M.assembled.local.indptr).max(initial=0))
    relative = GRAM_SEES**2 * min(longest, 1 + spectrum.high**2 / least) + DRIFT * sum(T.shape)
    margin = relative * diagonal + (0 if M.factor else spectrum.rounding * spectrum.high**2)
    shifts = [(form.sign, form.c - margin), (form.sign, form.c + margin)]
    if not T.comm.once(_whole, target, spectrum, form.misfit):
        # Factors must show that nothing counts as zero.
        clear = min(form.c, 0) - margin - (spectrum.rank_tol * spectrum.high) ** 2
        shifts = [(1, clear), *shifts[int(form.c < relative * least) :]]
    ends = []
    for sign, shift in shifts:
        T.counts["factorizations"] += 1
        if way == "dense":
            ends.append(M.dense.log_determinant(sign * shift, sign))
        else:
            ends.append(T.backend.log_determinant(assembly.shifted(M.assembled, sign * shift, sign)))
        if ends[-1] is None:
            state.context.plan.add(event("no determinant", M=name), len(ends))
            return [None]
    state.context.plan.add(event("determinant", M=name, whole=way == "dense" and T.comm.size > 1), len(ends))
    low, high = np.array(ends[-2:], float)
    error = abs(form.a) * (abs(high - low) / 2 + ROUNDING * math.sqrt(n) * abs(high)) + n * form.misfit
    return [Sum(form.a * (low + high) / 2 + form.b * n, float(error))]


# Inertia counts


class _Jump(NamedTuple):
    """A jump of f, which lies between two σ that are as near to each other as the samples get."""

    below: float
    above: float
    height: complex


def _jumps(target: Target, spectrum: Spectrum) -> list[_Jump] | None:
    """Return the jumps of f, or None unless f is a step function with few of them."""
    points, values = target.sample.points, target.sample.values
    at = np.flatnonzero(values[1:] != values[:-1])
    blur = _BLURRED * abs(spectrum.axis.origin / spectrum.axis.scale)
    if (
        not np.isfinite(values).all()
        or len(at) > 2 * _MOST_JUMPS
        or (points[at + 1] ** 2 > ((1 + _SHARP) * points[at]) ** 2 + blur).any()
        # Nearer to 0, not even the rank tells on which side of the jump a value lies.
        or (points[at] <= 2 * min(GRAM_SEES, max(spectrum.rank_tol, spectrum.noise)) * spectrum.high).any()
    ):
        return None
    return [_Jump(float(points[i]), float(points[i + 1]), values[i + 1] - values[i]) for i in at]


class _RankRequest(LowerEndRequest):
    """A request for the rank, on which a count that was found affordable depends."""

    @property
    def known(self) -> Spectrum:
        spectrum = self.state.spectrum
        return spectrum.without_lower() if spectrum.status == LowerEnd.ASSUMED else super().known

    def allowance(self) -> float:
        state, count = self.state, self.state.costs.cheapest_count()
        if count is None or state.options.certify == "never":
            return super().allowance()
        return max(super().allowance(), _FOR_THE_RANK * count[1] - state.spent_certifying)


def _rank(state: OperatorState) -> int | None:
    """Return the certified rank of M, or None if it cannot be had."""
    if state.spectrum.status not in (LowerEnd.CERTIFIED, LowerEnd.ASSUMED):
        find_lower_end(_RankRequest(state, _RANK_AT * state.spectrum.top, "rank"))
    if state.spectrum.status == LowerEnd.ASSUMED and state.spectrum.lower:
        # The search stops early at a large κ, but a probe has then shown where a count can succeed.
        again = _RankRequest(state, state.spectrum.lower / 2, "rank")
        solve([InertiaCounts(again)], lambda: again.met, state.context)
    known = state.spectrum
    if known.status != LowerEnd.CERTIFIED or not (known.semidefinite or known.clear):
        return None
    return known.shape[1] if known.full_rank else known.rank


def _counts_beside(
    state: OperatorState, jump: _Jump, way: counts.Way, count: Count, distances: Sequence[float]
) -> tuple[int, int] | None:
    """Return how many σ exceed a point just below the jump and one just above it, or None if a count fails.

    Each point is at the first of these ``distances`` in σ² at which the count succeeds.
    """
    spectrum, found = state.spectrum, []
    for side, tau in ((-1, jump.below), (1, jump.above)):
        for distance in (each for each in distances if each <= tau**2 / 2):
            state.context.plan.add(event("step function", noun=spectrum.axis.noun), 1)
            if (above := count(state.M, spectrum, math.sqrt(tau**2 + side * distance), way)) is not None:
                found.append(above)
                break
        else:
            return None
    return found[0], found[1]


def _count_above(state: OperatorState, jump: _Jump, way: counts.Way) -> tuple[int, int] | None:
    """Return the most and the fewest σ that can lie above the jump, or None if no inertia count can tell.

    One count is made on either side, since rounding may move a value across the jump. If they differ, counts
    that refinement confirms are tried nearer to it. Below the reach of any count, the rank may still tell.
    """
    if jump.below <= 2 * GRAM_SEES * state.spectrum.high:
        rank = _rank(state)
        return (rank, rank) if rank is not None and (state.spectrum.lower or 0) > jump.above else None
    plain, checked = counts.count_error(state.spectrum), counts.checked_error(jump.above, state.spectrum)
    found = _counts_beside(state, jump, way, counts.above, [checked + times * plain for times in _FARTHER])
    if found and found[0] == found[1]:
        return found
    nearer = [times * checked for times in _NEARER if times * checked < plain]
    return _counts_beside(state, jump, way, counts.checked_above, nearer) or found


def _by_counts(state: OperatorState, target: Target, jumps: list[_Jump], way: counts.Way) -> list[Sum | None]:
    """Return the sum of a step function from inertia counts, or [None] if they cannot give it."""
    first, n = target.sample.values[0], state.T.shape[1]
    at_null = first if state.spectrum.definite else math.nan if target.singular else target.at_null
    plain = state.T.comm.once(_nothing_negative, target, state.spectrum)
    if not (plain or target.truncated) and state.spectrum.semidefinite:
        return [None]
    rank = n if at_null == first and plain else _rank(state)
    if rank is None or (rank < n and target.singular):
        return [None]
    value, error = first * rank + (at_null * (n - rank) if rank < n else 0), 0.0
    for jump in jumps:
        if (found := _count_above(state, jump, way)) is None:
            return [None]
        most, least = found
        value += jump.height * (most + least) / 2
        error += abs(jump.height) * abs(most - least) / 2
    return [Sum(value, error)]


# The offers


def dense_offer(dense: DenseSpectrum, way: dense_methods.Way, targets: Sequence[Target]) -> Offer | None:
    """Return the offer to add up f over the whole spectrum, if the options allow that."""
    cost = dense.costs().get(way)
    return None if cost is None else Offer(way, cost, targets, partial(_by_dense_method, dense, way, targets))


class Shapes:
    """Finds the targets that are logarithms or step functions, and makes offers for their sums."""

    def __init__(self, state: OperatorState, targets: Sequence[Target]) -> None:
        self.state, spectrum = state, state.spectrum
        shapes = state.comm.once(
            lambda: [(_logarithm(t, 1) or _logarithm(t, -1), _jumps(t, spectrum)) for t in targets]
        )
        self._shapes = dict(zip(targets, shapes, strict=True))

    def is_step(self, target: Target) -> bool:
        """Return whether the target is a step function that inertia counts can sum."""
        return self._shapes[target][1] is not None

    def offer(self, target: Target, may_factorize: bool) -> Offer | None:
        """Return the offer for this target by a determinant or by inertia counts, if it has such a shape."""
        state, costs, (form, jumps) = self.state, self.state.costs, self._shapes[target]
        if jumps == [] and state.comm.once(_whole, target, state.spectrum):
            return Offer(
                "constant", 0.0, [target], lambda: [Sum(state.M.order * target.sample.values[0], 0.0)]
            )
        if not may_factorize or (form is None and jumps is None):
            return None
        times, found = 2 if form else 2 * max(len(jumps or ()), 1), costs.cheapest_count()
        if fill.can_learn_more(costs, not costs.fill_is_close):
            # Before the prediction the cost is the least that it can be. After it, an analysis may cut it.
            least = 0.0 if costs.rough_fill else found[1] if found else math.inf
            return Offer(
                "factors", times * (fill.cost_of_learning(costs) + least), [target], list, tentative=True
            )
        if found is None:
            return None
        if form:
            return Offer(
                "factors", times * found[1], [target], partial(_by_determinant, state, target, form, found[0])
            )
        return Offer(
            "factors", times * found[1], [target], partial(_by_counts, state, target, jumps or [], found[0])
        )
