"""Noticing that the noise given is the deviation of one entry of d, and not the 2-norm of all m of them.

The search would go on to ever smaller and more expensive λ, and fit the noise. The sign is a residual that
falls, and then comes to rest near √m times the noise given. But it also rests in a gap of the spectrum, with
signal yet to be fitted, so a second sign is needed: data that are a smooth signal in their order, with enough
scatter for such noise; or a residual that creeps on at a steady rate, as it does not in a gap.
"""

from __future__ import annotations

import math

import numpy as np

from gmfdist.applications.filters import Path, Problem
from gmfdist.errors import InputError
from gmfdist.result import Result

_FEWEST = 100
"""The least m for the test. With fewer entries, the two meanings are less than a factor 10 apart."""
_ORDER = 4
"""The order of the differences that wipe out a smooth signal."""
_QUARTILE = 0.6745
"""The median of |x| for a standard normal x."""
_SMOOTH = 0.5
"""The largest ratio of scatter to spread in a smooth signal. For data in no order the ratio is 1."""
_FALLING, _RESTING = 0.7, 0.4
"""The slopes d log ‖A x − d‖ / d log λ above which the residual is falling, and below which it rests.

The slope is from 1 to 2 while signal is being fitted, and far less on noise.
"""
_RESTING_RANGE = (0.2, 1.3)
"""The range of a resting residual over the norm of the noise. With p directions fitted, it is √(1 − p/m)."""
_STEADY_STEPS, _STEADY = 6, 2.0
"""The steps of the path over which a steady slope is judged, and the factor by which it may change.

In a gap the slope is a λ⁴ + b/λ², which changes by over 3.5 times within any six steps.
"""
_SUSPICIOUS = 0.01
"""The ratio of λ/σmax to the relative noise below which the noise was likely understated.

λ/σmax is seldom much below the relative noise.
"""


def _is_signal(problem: Problem, deviation: float) -> bool:
    """Return whether d is smooth in its order, but could hold white noise of this deviation.

    This is collective.
    """
    d, mine = problem.d[:, 0] / problem.data_norm, []
    if len(d) > _ORDER:  # The median of the differences is hardly moved by edges.
        scatter = np.median(np.abs(np.diff(d, _ORDER))) / (
            _QUARTILE * math.sqrt(math.comb(2 * _ORDER, _ORDER))
        )
        mine = [(scatter, np.std(d))]
    found = [pair for some in problem.workspace.comm.allgather(mine) for pair in some]
    scatter, spread = np.median(found or [(0, 0)], axis=0)
    return bool(deviation / problem.data_norm / 2 <= scatter < _SMOOTH * spread)


def question(problem: Problem, noise: float, path: Path) -> None:
    """Refuse a noise that the path so far shows to be the deviation of an entry. This is collective."""
    m, last = problem.workspace.shape[1], path.residual[-1]
    norm = noise * math.sqrt(m)
    if (
        m < _FEWEST
        or len(path.lam) <= _STEADY_STEPS
        or not _RESTING_RANGE[0] * norm < last < _RESTING_RANGE[1] * norm
    ):
        return
    slopes = np.diff(np.log(path.residual)) / np.diff(np.log(path.lam))
    if slopes[-1] > _RESTING or slopes.max() < _FALLING:
        return
    lately = slopes[-_STEADY_STEPS:]
    if lately.max() < min(_RESTING, _STEADY * lately.min()) or _is_signal(problem, noise):
        raise InputError(
            f"the noise, {noise:.3g}, looks like the standard deviation of one entry of d: ‖A x − d‖ "
            f"levels off near {last:.3g}. It must be the 2-norm of the whole noise vector, √{m} times "
            f"that: try {norm:.3g}. If it is right as it is, give the range of λ to search (lam_range, "
            "--lambda-range)"
        )


def afterthought(problem: Problem, lam: float, noise: float, result: Result) -> str:
    """Return a note if λ meets the noise but is too small to be believed, and otherwise an empty string."""
    if lam * problem.data_norm >= _SUSPICIOUS * result.ritz_range[1] * noise:
        return ""
    return (
        "this λ is very small for the noise given, so x may be mostly noise. The noise is the 2-norm of all "
        f"of it: {math.sqrt(problem.workspace.shape[1]):.3g} times the standard deviation of an entry"
    )
