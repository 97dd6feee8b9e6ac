"""The constants on which a converged result rests. Run ``make sweep`` after changing one.

Any other constant of ``spectrum``, ``stopping`` or ``planning`` can cost time or convergence, but cannot make
a bound false. Those of the bound itself are in ``krylov`` and ``parallel.floating``.
"""

from gmfdist.parallel.floating import EPS

FAILURE = 1e-10
"""The probability that a random vector is too nearly orthogonal to the direction that it is to reveal."""
RITZ_DRIFT = 100
"""Backward errors by which either end of σmax's enclosure is moved out: a long run's Ritz values drift so."""
INTERVAL_SLACK = 1e-6
"""The relative error that is forgiven in a user's interval, which may be printed to seven digits."""
ZERO_TO_ROUNDING = 100 * EPS, 1e-12
"""Relative to ‖A‖, the least and the most by which an eigenvalue may miss a singular point of f and count as
it, unless a rank tolerance is given. The least is 2.5 times what a run can at best tell from 0."""
START_ERROR = 1.5
"""Of the start vector Aᴴ b, in backward errors: one for the product, and some for the scaling of b."""

COUNT_ERROR = 1e-11
"""Relative to σmax², the backward error of a count whose pivots grew 1e4 times, the most that is accepted."""
SAFETY = 10
"""A count at a τ² this many times its backward error needs no check."""
CONTRACTION = 0.5
"""The check fails unless refinement gains this in each step. Any factor below 1 proves the inertia."""
GRAM_SEES = 3e-7
"""Relative to σmax, the least σ that a factorization of TᴴT can vouch for: its square is 400 eps."""
ORTHOGONAL_ERROR = 50 * EPS
"""The backward error of LAPACK's orthogonal transformations and of products, with short sums, as measured."""
ORTHONORMAL = 1e-6
"""Null vectors whose Gram matrix is this close to I are independent, and ‖T v‖ is known to six digits."""

PROBE_MISS = 1e-6
"""A Gaussian vector has less than this along a given singular vector with at most this probability."""
PROBE_STALL = 1e3
"""A probe that rounding has stalled may stop this many times short of that."""
PROBE_SEES = 5e-8
"""Relative to σmax, the least σ that a probe is sure to find: its square is 11 eps."""
PROBE_SAMPLES = 60
"""Where its bound is taken. That has no pole below the least Ritz value, so a coarse sample does."""
PROBE_REACH = 0.999
"""Of the least Ritz value of a finished probe: no lower end is assumed above this."""
