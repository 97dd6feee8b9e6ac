"""The constants on which a converged result rests. Run ``make sweep`` after changing one.

The constants of the bound itself are in ``error``, ``krylov``, ``spectrum.region`` and ``parallel.floating``.
Any other constant of ``spectrum``, of ``planning`` or of the stopping test in ``error`` can cost time or
convergence, but cannot make a bound false.
"""

from gmfdist.parallel.floating import EPS

FAILURE = 1e-10
"""The probability that a random vector is too nearly orthogonal to the direction that it is to reveal."""
RITZ_DRIFT = 100
"""The number of backward errors by which either end of σmax's enclosure is moved out.

The Ritz values of a long run drift that far.
"""
INTERVAL_SLACK = 1e-6
"""The relative error that is forgiven in a user's interval, which may be printed to seven digits."""
ZERO_TO_ROUNDING = 100 * EPS, 1e-12
"""The least and the most by which an eigenvalue may miss a singular point of f and still count as it.

Both are relative to ‖A‖, and apply unless a rank tolerance is given. The least is 2.5 times what a run can at
best tell from 0.
"""
START_ERROR = 1.5
"""The error of the start vector Aᴴ b, in backward errors: one for the product, and some for scaling b."""

COUNT_ERROR = 1e-11
"""The greatest backward error that is accepted in an inertia count, relative to σmax².

It is that of a factorization whose pivots grew 1e4 times.
"""
SAFETY = 10
"""The ratio of τ² to its backward error from which an inertia count needs no check."""
CONTRACTION = 0.5
"""The factor that iterative refinement must gain in each step to pass the check of an inertia count.

Any factor below 1 proves the inertia.
"""
GRAM_SEES = 3e-7
"""The least σ that a factorization of TᴴT can vouch for, relative to σmax. Its square is 400 eps."""
ORTHOGONAL_ERROR = 50 * EPS
"""The backward error of LAPACK's orthogonal transformations and of products, with short sums, as measured."""
ORTHONORMAL = 1e-6
"""The distance from I within which the Gram matrix of null vectors must lie.

The vectors are then independent, and ‖T v‖ is known to six digits.
"""

PROBE_MISS = 1e-6
"""The part of a Gaussian vector along a given singular vector that a probe may miss.

It also bounds the probability that the part is so small.
"""
PROBE_STALL = 1e3
"""The factor by which a probe that rounding has stalled may fall short of ``PROBE_MISS``."""
PROBE_SEES = 5e-8
"""The least σ that a probe is sure to find, relative to σmax. Its square is 11 eps."""
PROBE_SAMPLES = 60
"""The number of points at which a probe's bound is taken.

That bound has no pole below the least Ritz value, so a coarse sample does.
"""
PROBE_REACH = 0.999
"""The greatest lower end that is assumed, as a fraction of a finished probe's least Ritz value."""
