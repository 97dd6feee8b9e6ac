"""A lower end without an inertia count, for an M with no positive entry off its diagonal, like a Laplacian.

For any positive v, the least eigenvalue of M is at least the least (M v)_i / v_i (Collatz and Wielandt).
Inverse iteration keeps v positive and improves it.
"""

from __future__ import annotations

import math

import numpy as np

from gmfdist.backends.protocols import Solve
from gmfdist.operators.operator import Operator
from gmfdist.parallel.floating import EPS, TINY
from gmfdist.parallel.norms import normalized
from gmfdist.spectrum.guarantees import ORTHOGONAL_ERROR
from gmfdist.spectrum.known import Spectrum

_MOST_SOLVES = 8  # the most solves, which cost about half of an inertia count; it only tunes speed


def lower_end(
    M: Operator, spectrum: Spectrum, solve: Solve, wanted: float, guess: np.ndarray | None
) -> float:
    """Return the best lower end that inverse iteration finds. This is collective.

    The iteration stops once the end reaches ``wanted``, or gains too slowly to reach it.
    """
    # |M| v ≤ 2 ‖M‖ v wherever M v ≥ 0, so rounding in the product is small beside each v_i.
    error = 2 * (ORTHOGONAL_ERROR + spectrum.rounding) * spectrum.high**2
    v, best = np.ones((1, len(M.space.part))) if guess is None else np.abs(guess)[None] + EPS, 0.0
    for left in reversed(range(_MOST_SOLVES)):
        v = normalized(M.comm, solve(v))[0]
        if M.comm.max(not (v > math.sqrt(TINY)).all()):
            break
        least = -float(M.comm.max((-M.times(v) / v).max(initial=-math.inf))) - error
        gain, best = least - best, max(least, best)
        if best >= wanted**2 or best + left * gain < wanted**2 / 2:
            break
    return math.sqrt(best)
