"""Finding the few long rows of T that alone make TᴴT dense."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gmfdist.parallel import Comm, assembly
from gmfdist.parallel.rowblock import RowBlock

_MOST_ROWS = 16
"""The most rows that are set aside.

Each costs a vector and a solve for every pole. With more, the augmented system is as good.
"""


def full_rows(comm: Comm, lengths: np.ndarray, work: float, most_work: float) -> np.ndarray | None:
    """Return a mask of this rank's rows that are among the few that make TᴴT expensive to form.

    Collective. The rows have these ``lengths``. The result is None unless leaving out a few of them lowers
    the ``work`` of forming it to ``most_work``.
    """
    count = min(_MOST_ROWS + 1, len(lengths))
    own = np.partition(lengths, -count)[-count:].copy() if count else lengths
    longest = np.sort(np.concatenate(comm.allgather(own)))[::-1]
    # A row is set aside if it alone takes a good part of that work.
    least = max(np.sqrt(most_work / _MOST_ROWS), longest[_MOST_ROWS] if len(longest) > _MOST_ROWS else 0)
    taken = longest[longest > least].astype(float)
    return lengths > least if work - taken @ taken <= most_work else None


def without(T: RowBlock, rows: np.ndarray) -> RowBlock:
    """Return T with the rows of this mask made empty."""
    lengths = np.diff(T.local.indptr)
    kept, indptr = np.repeat(~rows, lengths), np.append(0, np.cumsum(lengths * ~rows))
    return replace(T, local=assembly.csr(T.local.data[kept], T.local.indices[kept], indptr, T.shape[1]))
