"""Finding the few long rows of T that alone make TᴴT dense."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gmfdist.parallel import assembly
from gmfdist.parallel.rowblock import RowBlock

_MOST_ROWS = 16
"""Each costs a solve for every pole, and a vector. With more, the augmented system is as good."""


def full_rows(T: RowBlock, work: float, most_work: float) -> np.ndarray | None:
    """Which of this rank's they are, if a few alone make the ``work`` of forming TᴴT too much. Collective."""
    lengths = np.diff(T.local.indptr)
    longest = np.sort(np.concatenate(T.comm.allgather(np.sort(lengths)[-_MOST_ROWS - 1 :])))[::-1]
    # Those that alone take a good part of that work.
    least = max(np.sqrt(most_work / _MOST_ROWS), longest[_MOST_ROWS] if len(longest) > _MOST_ROWS else 0)
    taken = longest[longest > least].astype(float)
    return lengths > least if work - taken @ taken <= most_work else None


def without(T: RowBlock, rows: np.ndarray) -> RowBlock:
    """With these rows empty."""
    lengths = np.diff(T.local.indptr)
    kept, indptr = np.repeat(~rows, lengths), np.append(0, np.cumsum(lengths * ~rows))
    return replace(T, local=assembly.csr(T.local.data[kept], T.local.indices[kept], indptr, T.shape[1]))
