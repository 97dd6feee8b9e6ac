"""Gaussian vectors whose entries do not depend on how they are split over ranks."""

from __future__ import annotations

from enum import IntEnum

import numpy as np

_CHUNK = 1 << 16
"""The number of entries that one generator draws.

It is part of the meaning of `random:SEED`, so changing it changes users' vectors.
"""


class Stream(IntEnum):
    """The independent random sequences of one seed. The gallery uses the numbers from 1000 on."""

    USER = 0  # `random:SEED`
    OPERATOR_INPUT = 1
    OPERATOR_OUTPUT = 2
    UPPER_END = 3
    PROBE = 4
    PREVIEW = 5
    NULL_SPACE = 6
    REFINEMENT = 7
    ZERO_START = 8
    SPLIT = 9
    OUTLIERS = 10
    TRACE = 11
    IMAGINARY = 12  # the other part of a complex probe
    FORECAST = 13
    LENGTHS = 14
    WHOLE_MATRIX = 15
    DENSITY = 16


def gaussian(seed: int, part: range, stream: int = Stream.USER, number: int = 0) -> np.ndarray:
    """Return the entries ``part`` of the standard normal sequence for ``seed``, ``stream`` and ``number``."""
    if not part:
        return np.empty(0)
    first, more = part.start // _CHUNK, [number] if number else []
    chunks = [
        np.random.default_rng([seed, stream, chunk, *more]).standard_normal(
            min(_CHUNK, part.stop - chunk * _CHUNK)
        )
        for chunk in range(first, (part.stop - 1) // _CHUNK + 1)
    ]
    return np.concatenate(chunks)[part.start - first * _CHUNK :]
