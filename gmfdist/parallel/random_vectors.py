"""Gaussian vectors whose entries do not depend on how they are split over ranks."""

from __future__ import annotations

import numpy as np

_CHUNK = 1 << 16  # Part of the meaning of `random:SEED`: changing it changes users' vectors.


def gaussian(seed: int, part: range, stream: int = 0) -> np.ndarray:
    """Entries ``part`` of the standard normal sequence named by ``seed`` and ``stream``.

    Stream 0 is the user's ``random:SEED``; internal probes take others, to stay independent of it.
    """
    if not part:
        return np.empty(0)
    first = part.start // _CHUNK
    chunks = [
        np.random.default_rng([seed, stream, chunk]).standard_normal(min(_CHUNK, part.stop - chunk * _CHUNK))
        for chunk in range(first, (part.stop - 1) // _CHUNK + 1)
    ]
    return np.concatenate(chunks)[part.start - first * _CHUNK :]
