"""Norms of distributed vectors of any magnitude."""

from __future__ import annotations

import numpy as np

from gmfdist.parallel import Comm


def column_norms(comm: Comm, columns: np.ndarray) -> np.ndarray:
    """The 2-norms, without overflow or underflow in the squares; not finite if an entry is not. Collective."""
    sizes = comm.max(np.array([np.abs(column).max(initial=0) for column in columns.T]))
    with np.errstate(all="ignore"):
        squares = [np.linalg.norm(c / (size or 1)) ** 2 for c, size in zip(columns.T, sizes, strict=True)]
        return sizes * np.sqrt(comm.sum(np.array(squares)))
