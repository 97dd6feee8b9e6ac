"""What is asked of a trace or a diagonal."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

TOL, CONFIDENCE = 1e-2, 0.99
"""The default relative tolerance, and the default probability that all intervals hold."""
MOST_PROBES = 20_000
"""The default limit on probes.

It lets unit vectors finish any matrix of up to that order, and ends the rest.
"""
FIRST_PROBES = 8
"""A first look takes so many probes, unless they are large."""
DEFLATION_SHARE = 0.2
"""The vectors that are deflated may take this share of the free memory."""
AT_ONCE = 0.015
"""Sampling is never taken to cost less than so many seconds, so a cheaper exact method is always taken."""


@dataclass(frozen=True)
class Goal:
    """The tolerances, and how the random vectors are drawn."""

    tol: float
    atol: float
    risk: float
    """The probability with which any of the intervals may fail."""
    seed: int
    most_probes: int = MOST_PROBES

    @property
    def settings(self) -> dict[str, Any]:
        """The arguments of the user's call other than the options."""
        return {"confidence": 1 - self.risk, "seed": self.seed, "max_probes": self.most_probes}

    def allowed(self, size: Any) -> Any:
        """Return the error that is within the tolerance of the exact value, if the estimate has this size."""
        return np.maximum(self.tol / (1 + self.tol) * size, self.atol)
