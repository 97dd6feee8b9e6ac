"""Bounds on an end of the spectrum from the ratios (M v)_i / v_i for a positive v (Collatz and Wielandt).

If M has no positive entry off its diagonal, like a Laplacian, its least eigenvalue is at least the least
ratio. If M has no negative entry, its greatest eigenvalue is at most the greatest ratio. Inverse iteration,
or the power method, keeps v positive and improves it.
"""

from __future__ import annotations

import math

import numpy as np

from gmfdist.backends.protocols import Solve
from gmfdist.operators.operator import Operator
from gmfdist.parallel.floating import EPS, TINY
from gmfdist.parallel.norms import normalized, norms
from gmfdist.spectrum.guarantees import ORTHOGONAL_ERROR, RITZ_DRIFT
from gmfdist.spectrum.known import Spectrum

_MOST_SOLVES = 8  # the most solves, which cost about half of an inertia count; it only tunes speed
_LEAST_ENTRY = 1e-100  # No entry of v is smaller, so what underflow takes from a ratio is negligible.


def power_step(M: Operator, v: np.ndarray | None) -> tuple[np.ndarray, float, float]:
    """Return the next v, and a lower and an upper bound on σmax, for M = TᴴT with a nonnegative T.

    The first v is None, which stands for all ones. This is collective.
    """
    v = np.ones((1, len(M.space.part))) if v is None else v
    image = M.image(v)
    size = float(norms(M.comm, image)[0])
    w = M.from_image(image)
    del image
    # No term is negative, so each entry of w is as accurate, relative to itself, as a product is in norm.
    margin = 1 + RITZ_DRIFT * M.backward_error()
    ratio, greatest = M.comm.max([(w / v).max(initial=0), w.max(initial=0)])
    top = float(norms(M.comm, w)[0]) / size / margin if size else 0.0
    return np.maximum(w / (greatest or 1), _LEAST_ENTRY, out=w), top, math.sqrt(ratio) * margin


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
