"""Functions with a pole between two eigenvalues or singular values. Everything here is collective."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from gmfdist.errors import InputError
from gmfdist.functions.breaks import bridged
from gmfdist.krylov.target import Target
from gmfdist.methods.gaps import find_gap
from gmfdist.planning.state import OperatorState

# No bound rests on these. Where a pole is missed, the run does not converge.
_DISTANCES = np.array([1e-11, 1e-9, 1e-7])  # f has a pole if, at each of these relative distances,
_GROWS = 1.05  # it is this many times as large as at the next, as a logarithm is.
_NEAREST = np.array([1e-14, 1e-12])  # It is refused only if it grows at these too, unlike a narrow peak.
_BRIDGED = 0.03  # f is replaced in this share of a gap. A Ritz value that falls there spoils that iterate.
_ON_THE_POLE = 1e-8  # An eigenvalue that cannot be told from the pole is on it, if relatively so near.
_MOST_POLES = 16


@np.errstate(all="ignore")
def _grows(target: Target, points: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """Return at which points f grows, on either side, from each relative distance to the next nearer."""
    near = points[:, None, None] * (1 + np.outer([-1, 1], distances))
    sizes = np.abs(target.f(near.ravel())).reshape(near.shape)
    # Beside a kink at which f falls to 0, it also grows from there to the point.
    return ((sizes[..., :-1] > _GROWS * sizes[..., 1:]) & (sizes[..., 1:] > 0)).all(axis=2).any(axis=1)


@np.errstate(all="ignore")
def _real_poles(target: Target, least: float) -> list[float]:
    """Return the σ above ``least`` at which f is unbounded. This is not collective."""
    points, sizes = target.sample.points, np.nan_to_num(np.abs(target.sample.values), nan=math.inf)
    narrow = target.sample.narrow_cells
    narrow = narrow[points[narrow + 1] > least]
    clusters = np.split(
        narrow, 1 + np.flatnonzero(np.diff(points[narrow]) > _DISTANCES[-1] * points[narrow[1:]])
    )
    peaks = np.array([points[each[np.argmax(sizes[each])]] for each in clusters if len(each)])
    poles = peaks[_grows(target, peaks, _DISTANCES)].tolist()
    return poles if len(poles) <= _MOST_POLES else []


def with_gaps(state: OperatorState, target: Target, may_factorize: bool) -> Target:
    """Return the target with a straight line in place of f near each pole, if a gap can be shown there.

    A pole that is an eigenvalue or a singular value is refused.
    """
    if not state.spectrum.top:
        return target
    least = state.spectrum.given[0] if state.spectrum.given else 0.0
    for sigma in state.comm.once(_real_poles, target, least):
        if sigma >= state.spectrum.top:  # That end of the spectrum has been enclosed as closely as it can be.
            continue
        found, z = find_gap(state, sigma**2, may_factorize), float(target.argument(np.array([sigma]))[0])
        on_it = found.occupied is not None and found.occupied <= _ON_THE_POLE * sigma**2
        if on_it and state.comm.once(_grows, target, np.array([sigma]), _NEAREST)[0]:
            value = f"{target.axis.one} of A to within rounding"
            raise InputError(f"f = {target.name} has a pole at z = {z:.6g}, which is {value}")
        if found.gap is None:
            state.note("no gap", f=target.name, point=z, one=target.axis.one)
            continue
        left, right = np.sqrt(np.maximum(found.gap, 0)).tolist()
        ends = sorted(target.argument(np.array([left, right])).tolist())
        state.spectrum = replace(state.spectrum, gaps=tuple({*state.spectrum.gaps, found.gap}))
        state.note("gap", f=target.name, left=ends[0], right=ends[1], noun=target.axis.noun)
        middle = z + _BRIDGED * (ends[0] - z), z + _BRIDGED * (ends[1] - z)
        gaps = *target.gaps, (left, right)
        target = replace(target, formula=bridged(target.formula, [middle]), poles=(), gaps=gaps)
    return target
