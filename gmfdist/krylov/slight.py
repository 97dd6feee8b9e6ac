"""Features of a function that are narrow, and too low to stand out against its curvature."""

from __future__ import annotations

import numpy as np

_ORDER = 6
"""The order of differences that leaves only rounding of a smooth f, on a grid as fine as a scan's."""
_STRIDES = 1, 8, 64
"""The strides of the differences, in grid steps. A smooth bump shows at a stride near its width."""
_ROUNDING = 2**_ORDER * 2e-14
"""The size, relative to f, that rounding in f may leave in a difference of order ``_ORDER``."""
_BLOCK, _STANDS_OUT = 64, 30
"""The length of a block of differences, and the factor by which one must stand out to count.

It is compared with the medians of its own block and of those on either side. That passes over a formula which
is noisy throughout.
"""
_MOST = 50
"""The most differences that are followed up for each stride, from the largest down."""


@np.errstate(all="ignore")
def slight_features(
    grid: np.ndarray, values: np.ndarray, known: np.ndarray, blur: float
) -> tuple[np.ndarray, float]:
    """Return points of the grid around the features that the ``known`` points are too far apart to show.

    The second result is the size of the largest feature, relative to f there, or 0 if there is none.
    An error of ``blur`` in the square of a point is rounding.
    """
    found, largest = [np.empty(0)], 0.0
    for stride in _STRIDES:
        x, f = grid[::stride], values[::stride]
        if len(x) < _BLOCK + _ORDER:
            break
        signed = np.diff(f, _ORDER)
        differences = np.abs(signed)
        blocks = np.pad(differences, (0, -len(differences) % _BLOCK), "reflect").reshape(-1, _BLOCK)
        # Only where half of a block lies far below its greatest difference can one stand out from the median.
        low = _STANDS_OUT * blocks < blocks.max(axis=1, keepdims=True)
        uneven = np.repeat(np.count_nonzero(low, axis=1) >= _BLOCK // 2, _BLOCK)
        at = np.flatnonzero(uneven[: len(signed) - 1])
        at = at[differences[at] > _ROUNDING * np.abs(f[at + _ORDER // 2])]
        # Beside a singular point they are large too, but keep their sign.
        at = at[(signed[at + 1] / signed[at]).real < 0]
        # Where the known points are about as close as these, they have already followed f.
        at = at[np.searchsorted(known, x[at + _ORDER]) - np.searchsorted(known, x[at]) < _ORDER // 2]
        if not len(at):
            continue
        usual = np.pad(np.median(blocks, axis=1), 1, "edge")
        usual = np.maximum.reduce([usual[:-2], usual[1:-1], usual[2:]])[at // _BLOCK]
        stencils = at[:, None] + np.arange(_ORDER + 1)
        sizes, slopes = (
            np.abs(f[stencils]).max(axis=1),
            np.abs(np.diff(f[stencils]) / np.diff(x[stencils] ** 2)),
        )
        noise = _ROUNDING * sizes + 2**_ORDER * blur * np.median(slopes, axis=1)
        relative = np.where(differences[at] > _STANDS_OUT * usual + noise, differences[at] / sizes, 0)
        chosen = np.argsort(-differences[at] * (relative > 0))[: min(_MOST, np.count_nonzero(relative > 0))]
        found.append(x[stencils[chosen]].ravel())
        largest = max(largest, float(relative[chosen].max(initial=0)))
    return np.concatenate(found), largest
