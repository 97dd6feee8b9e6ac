"""The model of rounding that every rank keeps to, whatever the caller's ``np.seterr``."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

EPS = float(np.finfo(float).eps)
TINY = 1e-300
"""A positive number that stands in for 0 in a logarithm or a denominator."""
ROUNDING = 4 * EPS
"""The backward error of a run, relative to ‖A‖ or ‖M‖, if no sum is long.

This is a model, which the accuracy sweep tests.
"""
SINGLE_ROUNDING = 4 * float(np.finfo(np.float32).eps)
"""The relative backward error of entries that were computed in single precision."""


def is_single(dtype: Any) -> bool:
    """Return whether ``dtype`` is NumPy's real or complex type of single precision, in either byte order."""
    return isinstance(dtype, np.dtype) and dtype.char in "fF"


@contextmanager
def usual_errors() -> Iterator[None]:
    """Restore NumPy's default handling of floating-point errors.

    This decorates every function that a user's program can call.
    """
    with np.errstate(all="warn", under="ignore"):
        yield
