"""The model of rounding that every rank keeps to, whatever the caller's ``np.seterr``."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

EPS = float(np.finfo(float).eps)
TINY = 1e-300
"""Stands in for 0 under a logarithm or a fraction bar."""
ROUNDING = 4 * EPS
"""The backward error of a run, relative to ‖A‖ or ‖M‖, if no sum is long: a model, which the sweep tests."""


@contextmanager
def usual_errors() -> Iterator[None]:
    """NumPy's default handling of floating-point errors. Decorates whatever a user's program can call."""
    with np.errstate(all="warn", under="ignore"):
        yield
